-- m2m demo: the main job, end to end, on loopback.

local terminal = require "m2m.cli.terminal"

local demo = { summary = "Show one device on all three protocols, on loopback." }

local TIME_LIMIT = 9

---@param command table
function demo.declare(command)
  command:flag("--console", "Instead, run the fleet server's web console on simulated devices, until Ctrl-C.")
end

---@param path string
local function remove_directory(path)
  local uv = require "luv"
  for name in uv.fs_scandir_next, assert(uv.fs_scandir(path)) do uv.fs_unlink(path .. "/" .. name) end
  uv.fs_rmdir(path)
end

---@return integer status
local function tell_story()
  local story = require("m2m").spawn(require "m2m.cli.demo.story")
  local told, message = story:join(TIME_LIMIT)
  story:cancel()
  return told and terminal.SUCCESS or terminal.fail("the demo failed: " .. message)
end

---@param args table
---@return integer status
function demo.run(args)
  local uv, resources = require "luv", require "m2m.loop.resources"
  local state, problem = uv.fs_mkdtemp(uv.os_tmpdir() .. "/m2m-demo-XXXXXX")
  if not state then return terminal.fail("cannot make a temporary directory: " .. problem) end
  require("m2m.state.directory").chosen = state
  -- As the oldest resource it is closed last, also when a signal ends the program.
  resources.add { close = function(self) return resources.remove(self) and remove_directory(state) end }
  local status = args.console and require "m2m.cli.demo.console"(state) or tell_story()
  resources.close_all()
  return status
end

return demo
