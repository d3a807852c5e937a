-- m2m demo: the main job, end to end, on loopback.

local terminal = require "m2m.cli.terminal"

local demo = { summary = "Show one device on all three protocols, on loopback." }

local TIME_LIMIT = 9

function demo.declare() end

---@param path string
local function remove_directory(path)
  local uv = require "luv"
  for name in uv.fs_scandir_next, assert(uv.fs_scandir(path)) do uv.fs_unlink(path .. "/" .. name) end
  uv.fs_rmdir(path)
end

---@return integer status
function demo.run()
  local uv, m2m = require "luv", require "m2m"
  local state, problem = uv.fs_mkdtemp(uv.os_tmpdir() .. "/m2m-demo-XXXXXX")
  if not state then return terminal.fail("cannot make a temporary directory: " .. problem) end
  require("m2m.store.directory").chosen = state
  local story = m2m.spawn(require "m2m.cli.demo.story")
  local told, message = story:join(TIME_LIMIT)
  story:cancel()
  require("m2m.loop.resources").close_all()
  remove_directory(state)
  return told and terminal.SUCCESS or terminal.fail("the demo failed: " .. message)
end

return demo
