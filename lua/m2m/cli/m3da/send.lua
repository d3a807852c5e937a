-- m2m m3da send.

local Uplink = require "m2m.uplink"
local driver = require "m2m.m3da.device"
local m2m = require "m2m"
local number = require("m2m.core").number
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"
local types = require "m2m.tree.types"

local SHOWN = 200

---Commands that wait for this device are the real one's, so the server must keep them.
---@param opened m2m.Envelope
---@return false taken
local function decline(opened)
  for _, message in ipairs(opened.messages) do
    terminal.complain("not run, and declined with status 500: %s %s", message.path,
      text.shorten(require("m2m.base.json").encode(message.body), SHOWN))
  end
  return false
end

---Ends the program if they make none.
---@param values {key: string, text: string}[] a key that ends in a colon asks for a number
---@return table<string, m2m.Value>
local function body_of(values)
  local body = {}
  for _, pair in ipairs(values) do
    local key, colon = pair.key:match "^(.-)(:?)$"
    if body[key] ~= nil then terminal.refuse("'%s' is given twice", key) end
    if colon == "" then
      body[key] = types.guess(pair.text)
    else
      body[key] = number.parse_integer(pair.text) or number.parse_float(pair.text)
        or terminal.refuse("'%s' must be a number, not '%s'", key, pair.text)
    end
  end
  return body
end

---@param args table
---@return integer status
return function(args)
  local body, options = body_of(args.values), require("m2m.cli.m3da").credentials(args) or {}
  options.server, options.id, options.server_id = args.address, args.id, args.server_id
  options.shortcuts, options.durability = args.shortcuts, "memory"
  local uplink <close>, problem = terminal.with_usage(Uplink.open, driver, m2m.tree(), options, decline)
  if not uplink then return terminal.fail(problem) end
  local done
  done, problem = terminal.with_usage(uplink.push, uplink, args.path, body)
  if done then done, problem = uplink:flush(args.timeout) end
  if args.json then
    terminal.say("%s", require("m2m.base.json").encode { accepted = done == true, error = problem })
  end
  return done and terminal.SUCCESS or terminal.fail(problem)
end
