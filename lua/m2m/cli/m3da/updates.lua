-- The option --update of m2m m3da serve.

local files = require "m2m.state.files"
local log = require "m2m.base.log"
local packages = require "m2m.bundle.format"
local sources = require "m2m.bundle.source"
local task = require "m2m.loop.task"
local terminal = require "m2m.cli.terminal"

local updates = {}

---Ends the program if the file is not a whole package.
---@param path string
---@return string|file* package the open file of an application; else its bytes, as from a pipe
local function read_package(path)
  local file, problem = io.open(path, "rb")
  if not file then os.exit(terminal.fail(select(2, files.read(path, 0)) or problem), true) end
  local package = sources.of_file(file) or file:read(packages.MAX_APPLICATION + 1) or ""
  problem = select(2, pcall(sources.find_problem, package))
  if problem then os.exit(terminal.fail(("%s: %s"):format(path, problem)), true) end
  if type(package) ~= "string" and packages.front_size(package) then return file end
  local _ <close> = file
  return package:sub(1, #package)
end

---@param wanted {device: string, file: string}[]
---@return table<string, string|file*> packages by device
function updates.read(wanted)
  local by_device, by_file = {}, {}
  for _, update in ipairs(wanted) do
    if by_device[update.device] then terminal.refuse("--update names '%s' twice", update.device) end
    by_file[update.file] = by_file[update.file] or read_package(update.file)
    by_device[update.device] = by_file[update.file]
  end
  return by_device
end

---@param device string
---@param result string|true|nil
---@param problem? string
local function log_outcome(device, result, problem)
  if not result then return log.error("the update of %s failed: %s", device, problem) end
  log.info("%s took its update: %s", device, result)
end

---@param server m2m.M3daServer
---@param by_device table<string, string|file*>
function updates.send(server, by_device)
  for device, package in pairs(by_device) do
    local command, problem = terminal.with_usage(server.update, server, device, package)
    if command then
      task.start("an update", function() log_outcome(device, command:wait()) end)
    else
      log_outcome(device, nil, problem)
    end
  end
end

return updates
