-- What SQLite does when things go wrong.

local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local process = require "spec.support.process"
local quirks = require "spec.support.quirks"
local raw = require "spec.support.raw"
local support = require "spec.support"

local PUSHER = [[
  local m2m, where, n = require "m2m", arg[1], tonumber(arg[2])
  local uplink = assert(require("m2m.m3da").uplink(m2m.tree(), { server = where, id = "a" }))
  assert(n and uplink:push("p", { n = n }) or uplink:flush())
  m2m.stop()]]

describe("the database", function()
  it("can empty its log after a handler has run out of memory in the middle of a read", function()
    local agent = Agent.start(([[
      local database = assert(require("m2m.sys.sqlite").open %q)
      for _, sql in ipairs { "PRAGMA journal_mode = WAL", "CREATE TABLE t (x)", "INSERT INTO t VALUES (zeroblob(5e6))" } do
        assert(database:run(sql))
      end
      print(pcall(database.run, database, "SELECT x FROM t"))
      print(assert(database:run "PRAGMA wal_checkpoint(RESTART)")[1][1])]]):format(support.folder() .. "/db"), "--memory", "4M")
    assert.same({ 0, "false\tnot enough memory\n0\n", "" }, { agent.process:wait() })
  end)

  it("opens on a disk that filled while the agent was off, and its records leave", function()
    local probe = process.start { "unshare", "-rm", "mount", "-t", "tmpfs", "none", support.folder() }
    if probe:wait() ~= 0 then return pending "it cannot mount a file system of its own" end
    local server = collector()
    local status, _, err = process.start {
      "unshare", "-rm", "sh", "-ec", [[
        mount -t tmpfs -o size=1m none "$1"
        "$0" run "$2" --state "$1" -- "$3" 7
        env -u LD_PRELOAD cat /dev/zero >"$1/junk" || "$0" run "$2" --state "$1" -- "$4"]],
      process.M2M, support.folder(), support.file("agent.lua", PUSHER), raw.listen().address, server.address,
    }:wait()
    assert.same({ 0, { 7 } }, { status, server.numbers }, err)
  end)

  it("works, and is salvaged, on a file system that cannot map a file for writing", function()
    local server, state, script = collector(), support.folder(), support.file("agent.lua", PUSHER)
    local env = quirks { NO_SHARED_MAPS = "1", M2M_STATE = state }
    local function m2m(...)
      local status, out, err = process.start { process.M2M, env = env, ... }:wait()
      assert.equal(0, status, err)
      return out .. err
    end
    m2m("run", script, "--", raw.listen().address, "7")
    assert.matches('"n":7', m2m("outbox", "export"))
    assert(assert(io.open(state .. "/state.db", "a")):write "half a page"):close()
    assert.matches("and 1 records could be read", m2m("run", script, "--", server.address))
    assert.same({ 7 }, server.numbers)
  end)
end)
