local directory = require "m2m.state.directory"
local process = require "spec.support.process"
local state = require "m2m.state"
local support = require "spec.support"
local uv = require "luv"

describe("the state directory", function()
  local SCRIPT = [[
    assert(require("m2m.m3da").uplink(require("m2m").tree(), { server = "tcp://127.0.0.1:0", id = "a" })):close()]]

  it("is --state, else M2M_STATE, else under the XDG directory, for its owner alone", function()
    local base, script = support.folder(), support.file("my agent.lua", SCRIPT)
    local cases = {
      ["/flag"] = { "--state", base .. "/flag", env = { M2M_STATE = base .. "/unused" } },
      ["/a/b"] = { env = { M2M_STATE = base .. "/a/b" } },
      ["/xdg/m2m/my agent"] = { env = { M2M_STATE = false, XDG_STATE_HOME = base .. "/xdg" } },
      ["/.local/state/m2m/my agent"] = { env = { M2M_STATE = "", XDG_STATE_HOME = false, HOME = base } },
    }
    for place, case in pairs(cases) do
      assert.equal(0, process.start { process.M2M, "run", script, case[1], case[2], env = case.env }:wait())
      assert.truthy(uv.fs_stat(base .. place .. "/state.db"), place)
      assert.equal(0, uv.fs_stat(base .. place).mode & 63)
    end
    assert.is_nil(uv.fs_stat(base .. "/unused"))
  end)

  it("stays where it is when the script changes its own folder", function()
    local base, script = support.folder(), support.file("a.lua", 'assert(require("luv").chdir "state") ' .. SCRIPT)
    for _, case in ipairs { { "--state", "state" }, { env = { M2M_STATE = "state" } } } do
      local agent = process.start { process.M2M, "run", script, case[1], case[2], env = case.env, cwd = base }
      assert.same({ 0, "", "" }, { agent:wait() })
      assert(os.remove(base .. "/state/state.db"))
    end
  end)

  it("names a lock file that it cannot use, and not itself", function()
    assert(uv.fs_mkdir(directory.chosen .. "/lock", 448))
    assert.matches("^cannot use the lock file .*/lock: ", support.fails("storage", state.durable()))
  end)

  it("says when its lock file is another user's", function()
    local lock = directory.chosen .. "/lock"
    uv.fs_close(assert(uv.fs_open(lock, "w", 384)))
    if not uv.fs_chown(lock, 4321, 4321) then return pending "it cannot give a file away" end
    local _, _, err = process.start {
      "setpriv", "--bounding-set=-dac_override", process.M2M, "run", support.file("a.lua", SCRIPT), "--state", directory.chosen,
    }:wait()
    assert.matches(lock .. ": it belongs to another user (uid 4321)", err, 1, true)
  end)

  it("refuses a second agent", function()
    local database = assert(state.durable())
    local status, _, err = process.m2m("run", support.file("a.lua", ""), "--state", directory.chosen):wait()
    assert.same({ 1, "m2m: the state directory " .. directory.chosen .. " is in use by another agent\n" }, { status, err })
    assert.matches("in use by another agent", select(3, process.lua(SCRIPT, { M2M_STATE = directory.chosen }):wait()))
    state.release(database)
  end)
end)
