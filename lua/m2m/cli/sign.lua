-- m2m sign: a script as a package that devices take as an update.

local arguments = require "m2m.cli.arguments"
local terminal = require "m2m.cli.terminal"

local sign = { summary = "Sign a script, so that devices take it as an update." }

---@param text string
---@return integer?
---@return string? problem
local function to_version(text)
  return arguments.integer("a whole number", 1, require("m2m.bundle.format").MAX_VERSION)(text)
end

---@param text string
---@return string?
---@return string? problem
local function to_name(text)
  local limit = require("m2m.bundle.format").MAX_NAME
  return text ~= "" and #text <= limit and text or nil, ("a name has 1 to %d bytes"):format(limit)
end

---@param command table
function sign.declare(command)
  command:argument("script", "A Lua script.")
  command:option("--key", "The private key, from m2m keygen."):argname("<file>"):count(1)
  command:option("--version", "A whole number, above that of any update that the devices have.")
    :argname("<number>"):target("script_version"):count(1):convert(to_version)
  command:option("--name", "What the script is for, such as a product. A device can insist on it.")
    :convert(to_name)
  command:option("--output", "(default: the script's path, with -<number>.m2u for .lua)"):argname "<file>"
end

---@param path string
---@return string? script
---@return string? problem
local function read_script(path)
  local packages = require "m2m.bundle.format"
  local script, problem = require("m2m.state.files").read(path, packages.MAX_SCRIPT + 1)
  if not script then return nil, problem end
  if not require("m2m.base.source").strip(script):find "%S" then return nil, path .. ": it is empty" end
  if packages.read_header(script) then return nil, path .. ": it is a package already" end
  if #script > packages.MAX_SCRIPT then return nil, path .. ": a script is at most 1 MiB" end
  problem = packages.find_problem(script, path)
  return not problem and script or nil, problem
end

---@param a string
---@param b string
---@return boolean
local function is_same_file(a, b)
  local uv = require "luv"
  local first, second = uv.fs_stat(a), uv.fs_stat(b)
  return first ~= nil and second ~= nil and first.dev == second.dev and first.ino == second.ino
end

---@param path string
---@param bytes string
---@return true?
---@return string? problem
local function write(path, bytes)
  local file, problem = io.open(path, "wb")
  if not file then return nil, problem end
  local _, cause = file:write(bytes)
  cause = select(2, file:close()) or cause
  if cause then return nil, ("%s: %s"):format(path, cause) end
  return true
end

---@param args table
---@return integer status
function sign.run(args)
  local output = args.output or ("%s-%d.m2u"):format(args.script:gsub("%.lua$", ""), args.script_version)
  if is_same_file(output, args.script) or is_same_file(output, args.key) then
    terminal.refuse("%s is the script or the key; give another --output", output)
  end
  local script, problem = read_script(args.script)
  local key, written
  if script then key, problem = require("m2m.bundle.keys").load_private_key(args.key) end
  if not key then return terminal.fail(problem) end
  local package = require("m2m.bundle.format").sign(script, key, args.script_version, args.name)
  written, problem = write(output, package)
  if not written then return terminal.fail(problem) end
  if not args.output then terminal.say("%s", output) end
  return terminal.SUCCESS
end

return sign
