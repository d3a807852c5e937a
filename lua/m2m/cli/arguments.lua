-- Kinds of argument that several commands take. Each converter suits argparse's `convert`.

local terminal = require "m2m.cli.terminal"

local arguments = {}

local MAX_SECRET_FILE = 4096

---@param module string has the protocol's ADDRESSES; it is loaded only if the argument is given
---@return fun(text: string): string?, string?
function arguments.address(module)
  return function(text)
    local parsed, problem = require("m2m.net.address").parse(text, require(module).ADDRESSES)
    return parsed and text, problem
  end
end

---@param text string
---@return number?
---@return string? problem
function arguments.seconds(text)
  local seconds = require("m2m.core").number.parse_float(text)
  if seconds and seconds > 0 then return seconds end
  return nil, ("'%s' is not a number of seconds above 0"):format(text)
end

---@param what string
---@param min integer
---@param max integer
---@return fun(text: string): integer?, string?
function arguments.integer(what, min, max)
  return function(text)
    local number = text:find "^%d+$" and math.tointeger(tonumber(text))
    if number and number >= min and number <= max then return number end
    return nil, ("'%s' is not %s from %d to %d"):format(text, what, min, max)
  end
end

---@param left string what stands before the sign
---@return fun(pair: string): {key: string, text: string}?, string?
function arguments.assignment(left)
  return function(pair)
    local key, value = pair:match "^([^=]+)=(.*)$"
    return key and { key = key, text = value }, ("'%s' is not %s=VALUE"):format(pair, left)
  end
end

---Adds --NAME and --NAME-file.
---@param command table
---@param name string
---@param variable string in the environment
---@param description string
function arguments.declare_secret(command, name, variable, description)
  description = ("%s Other users can see it here; $%s is safer."):format(description, variable)
  command:mutex(
    command:option("--" .. name, description),
    command:option(("--%s-file"):format(name), ("Read the %s from a file."):format(name)):argname "<file>")
end

---@param path string
---@return string? secret the first line, as any editor may have saved it
---@return string? problem
local function read_secret(path)
  local file <close>, problem = io.open(path, "rb")
  if not file then return nil, problem end
  local content, cause = file:read(MAX_SECRET_FILE + 1)
  if not content then return nil, ("%s: %s"):format(path, cause or "it is empty") end
  if #content > MAX_SECRET_FILE then return nil, path .. ": it is over 4,096 bytes, too long for a secret" end
  local text, guessed = require("m2m.base.encoding").decode(content)
  -- A secret that is in no Unicode encoding is taken as the bytes that it is.
  local secret = (guessed and content or text):match "[^\r\n]+"
  if not secret then return nil, path .. ": it is empty" end
  if secret:find "^[ \t]" or secret:find "[ \t]$" then
    terminal.complain("%s: the secret starts or ends with a space, which counts as part of it", path)
  end
  return secret
end

---Ends the program if the secret cannot be read or is of no use.
---@param args table
---@param name string
---@param variable string
---@param expectation m2m.Expectation
---@return string? secret
function arguments.secret(args, name, variable, expectation)
  local secret, problem = args[name] or os.getenv(variable), nil
  if args[name .. "_file"] then secret, problem = read_secret(args[name .. "_file"]) end
  if problem then os.exit(terminal.fail(problem), true) end
  if secret and not expectation.test(secret) then
    terminal.refuse("the %s must be %s", name, expectation.wanted)
  end
  return secret
end

return arguments
