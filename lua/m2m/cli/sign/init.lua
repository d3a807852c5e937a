-- m2m sign: a script or an application's folder, as a package that devices take as an update.

local arguments = require "m2m.cli.arguments"
local terminal = require "m2m.cli.terminal"

local sign = { summary = "Sign a script or a folder, so that devices take it as an update." }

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
  command:argument("script", "A Lua script, or a folder with main.lua.")
  command:option("--key", "The private key, from m2m keygen."):argname("<file>"):count(1)
  command:option("--version", "A whole number, above that of any update that the devices have.")
    :argname("<number>"):target("script_version"):count(1):convert(to_version)
  command:option("--name", "What the script is for, such as a product. A device can insist on it.")
    :convert(to_name)
  command:option("--output", "(default: the script's path, with -<number>.m2u for .lua)"):argname "<file>"
end

---@param a string
---@param b string
---@return boolean
local function is_same_file(a, b)
  local uv = require "luv"
  local first, second = uv.fs_stat(a), uv.fs_stat(b)
  return first ~= nil and second ~= nil and first.dev == second.dev and first.ino == second.ino
end

---Leaves no package if it fails.
---@param path string
---@param produce fun(write: fun(bytes: string): string?): string?
---@return string? problem
local function write_package(path, produce)
  local file, problem = io.open(path, "wb")
  if not file then return problem end
  local function explain(_, cause) return cause and ("%s: %s"):format(path, cause) end
  problem = produce(function(bytes) return explain(file:write(bytes)) end)
  problem = explain(file:close()) or problem
  if problem and (require("luv").fs_lstat(path) or {}).type == "file" then os.remove(path) end
  return problem
end

---@param args table
---@param output string
---@param inputs string[]
local function refuse_overwriting(args, output, inputs)
  for _, input in ipairs { args.key, table.unpack(inputs) } do
    if is_same_file(output, input) then
      terminal.refuse("%s is the key or a file to be signed; give another --output", output)
    end
  end
end

---@param args table
---@param output string
---@return string? problem
local function sign_script(args, output)
  refuse_overwriting(args, output, { args.script })
  local script, problem = require("m2m.cli.sign.checks").read_script(args.script)
  if not script then return problem end
  local key
  key, problem = require("m2m.bundle.keys").load_private_key(args.key)
  if not key then return problem end
  local package = require("m2m.bundle.format").sign(script, key, args.script_version, args.name)
  return write_package(output, function(write) return write(package) end)
end

---@param args table
---@param output string
---@return string? problem
local function sign_folder(args, output)
  local pack, root = require "m2m.bundle.pack", args.script:gsub("(.)/+$", "%1")
  local files, problem = require("m2m.cli.sign.checks").read_folder(root)
  if not files then return problem end
  local inputs = {}
  for i, file in ipairs(files) do inputs[i] = root .. "/" .. file.path end
  refuse_overwriting(args, output, inputs)
  local key
  key, problem = require("m2m.bundle.keys").load_private_key(args.key)
  problem = problem or pack.add_digests(root, files)
  if problem then return problem end
  local how = { key = key, version = args.script_version, name = args.name }
  return write_package(output, function(write) return pack.write(root, files, how, write) end)
end

---@param args table
---@return integer status
function sign.run(args)
  local is_folder, stem = require("m2m.agent.script").is_folder(args.script), args.script:gsub("%.lua$", "")
  if is_folder then stem = require("m2m.agent.application").name(args.script) end
  local output = args.output or ("%s-%d.m2u"):format(stem, args.script_version)
  local problem = (is_folder and sign_folder or sign_script)(args, output)
  if problem then return terminal.fail(problem) end
  if not args.output then terminal.say("%s", output) end
  return terminal.SUCCESS
end

return sign
