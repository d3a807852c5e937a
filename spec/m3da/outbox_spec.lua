local Outbox = require "m2m.store.outbox"
local directory = require "m2m.store.directory"
local m3da = require "m2m.m3da"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"
local uv = require "luv"

describe("an outbox", function()
  local function open(name, durability)
    local outbox = assert(Outbox.open(name or "default", durability or "normal"))
    return setmetatable({}, { __index = outbox, __newindex = outbox, __close = function() outbox:close() end })
  end

  local function id_of(text) return function() return text end end

  it("keeps its open batch the same across a restart, and apart from other outboxes", function()
    do
      local outbox <close>, other = open(), assert(Outbox.open("other", "full"))
      for _, bytes in ipairs { "a", "b\0", "c" } do assert(outbox:append(bytes)) end
      assert(other:append "z")
      assert.same({ id = "1", last = 2, records = { "a", "b\0" } }, outbox:batch(id_of "1", 10, 3))
      other:close()
    end
    local outbox <close> = open()
    assert.same({ id = "1", last = 2, records = { "a", "b\0" } }, outbox:batch(id_of "2", 1, 1))
    assert(outbox:accept())
    assert.same({ "c" }, outbox:batch(id_of "2", 10, 0).records)
  end)

  it("in memory writes nothing", function()
    local outbox <close> = open("default", "memory")
    assert(outbox:append "a")
    assert.is_nil(uv.fs_scandir_next(uv.fs_scandir(directory.chosen)))
  end)

  it("leaves a database from a newer format, or a file that is none, untouched", function()
    local path = directory.chosen .. "/state.db"
    local function content() return io.lines(path, "a")() end
    local newer = assert(sqlite.open(path))
    assert(newer:run "PRAGMA user_version = 999")
    newer:close()
    local before = content()
    assert.matches("newer m2m", support.fails("format", Outbox.open("default", "normal")))
    assert.equal(before, content())
    assert(io.open(path, "w"):write(("not SQLite"):rep(99))):close()
    assert.matches(path, support.fails("corrupt", Outbox.open("default", "normal")), 1, true)
  end)

  it("loses nothing that push accepted when the agent is killed", function()
    local where = raw.vacant_address()
    local script = support.file("agent.lua", [[
      local uplink = assert(require("m2m.m3da").uplink(require("m2m").tree(), { server = arg[1], id = "a" }))
      for n = 1, tonumber(arg[2]) do assert(uplink:push("p", { n = n })) end
      print "stored"
      assert(uplink:flush())
      uplink:close()]])
    local first = process.m2m("run", script, "--", where, "300")
    first:await("out", "stored")
    assert.equal(137, first:stop "sigkill")
    local got = {}
    assert(m3da.listen(where, { on_message = function(m) got[#got + 1] = m.body.n == #got + 1 or nil end }))
    for _ = 1, 2 do assert.equal(0, process.m2m("run", script, "--", where, "0"):wait()) end
    assert.equal(300, #got)
  end)
end)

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

  it("refuses a second agent", function()
    local outbox = assert(Outbox.open("default", "normal"))
    local status, _, err = process.m2m("run", support.file("a.lua", ""), "--state", directory.chosen):wait()
    assert.same({ 1, "m2m: the state directory " .. directory.chosen .. " is in use by another agent\n" }, { status, err })
    assert.matches("in use by another agent", select(3, process.lua(SCRIPT, { M2M_STATE = directory.chosen }):wait()))
    outbox:close()
  end)
end)
