-- An idle agent's resident memory, and the time from its start to its first answer, beside a bare
-- interpreter's. The agent is examples/boiler.lua, on ports of its own, with its peers there.

local Future = require "m2m.loop.future"
local harness = require "bench.harness"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local mmp = require "m2m.mmp"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local ASK_EVERY = 0.0005

local folder <close> = harness.folder()
local server <close> = assert(m3da.listen("tcp://127.0.0.1:0", { on_batch = function() end }))
local broker <close> = assert(mmp.broker { listen = "tcp://127.0.0.1:0" })

---@return userdata socket
local function new_socket()
  local socket = resources.handle(uv.new_udp())
  assert(socket:bind("127.0.0.1", 0))
  return socket
end

local port = harness.vacant_port()
local script = folder.path .. "/boiler.lua"
local source = io.lines("examples/boiler.lua", "a")():gsub("8384", port)
  :gsub("tcp://127.0.0.1:44900", server.address):gsub("tcp://127.0.0.1:4096", broker.address)
assert(assert(io.open(script, "w")):write(source)):close()

---@param program string
---@param ... string
---@return integer pid
---@return m2m.Future ended
local function spawn(program, ...)
  local ended = Future.new()
  local handle, pid
  handle, pid = assert(uv.spawn(program, { args = { ... }, stdio = { nil, nil, 2 } }, function()
    resources.close_handle(handle)
    ended:resolve()
  end))
  resources.handle(handle)
  return pid, ended
end

---Asks without the loop's timers, which are too coarse for this.
local function await_answer()
  local socket, answer, deadline = new_socket(), nil, m2m.now() + 10
  socket:recv_start(function(_, bytes) answer = answer or bytes end)
  while not answer do
    assert(m2m.now() < deadline, "the agent did not answer")
    socket:try_send("{1.1:R:1:1:101}", "127.0.0.1", port)
    local next_try = m2m.now() + ASK_EVERY
    repeat require("m2m.loop").turn(false) until answer or m2m.now() > next_try
  end
  resources.close_handle(socket)
  assert(answer == "{1.1:A:1:1:0:Si:60}", answer)
end

---@param measure fun(pid: integer, started: number): number
---@return fun(): number
local function of_agent(measure)
  return function()
    local started = m2m.now()
    local pid, ended = spawn(harness.BUILD .. "/bin/m2m", "run", script, "--state", folder.path .. "/state")
    await_answer()
    local figure = measure(pid, started)
    uv.kill(pid, "sigterm")
    ended:wait()
    return figure
  end
end

-- What any agent on these libraries has to do, with none of m2m's Lua.
local LIBRARIES_ALONE = [[
  local uv, _, _ = require "luv", require "lpeg", require "m2m.core"
  local database = assert(require("m2m.sys.sqlite").open(os.getenv "DATABASE"))
  assert(database:run "PRAGMA journal_mode = WAL" and database:run "CREATE TABLE IF NOT EXISTS t (v)")
  assert(database:run "INSERT INTO t VALUES (1)")
  uv.new_udp():bind("127.0.0.1", 0)
  uv.run "nowait"]]

---@param field string
---@return fun(pid: integer): number KiB
local function once_idle(field)
  return function(pid)
    m2m.sleep(0.5)
    return harness.resident(pid, field) / 1024
  end
end

---@param code string
---@param measure fun(pid: integer): number
---@return fun(): number
local function of_lua(code, measure)
  return function()
    local command = [[env DATABASE='%s/db' lua5.4 -e '%s print() io.flush() os.execute "exec sleep 0.6"']]
    local process <close> = harness.start(command:format(folder.path, code))
    return measure(process.pid)
  end
end

local resident = once_idle "VmRSS"
local ours, floor, bare, private = harness.medians {
  of_agent(resident), of_lua(LIBRARIES_ALONE, resident), of_lua("", resident), of_agent(once_idle "RssAnon"),
}
harness.report("Resident memory of the idle boiler", ours, "lua5.4", bare, "KiB")
harness.report("  of which no file backs", private, "lua5.4", bare, "KiB")
harness.report("  of its libraries alone, in use", floor, "lua5.4", bare, "KiB")

ours, bare = harness.medians {
  of_agent(function(_, started) return (m2m.now() - started) * 1e6 end),
  function()
    local started = m2m.now()
    select(2, spawn("lua5.4", "-e", "")):wait()
    return (m2m.now() - started) * 1e6
  end,
}
harness.report("From its start to its first answer", ours, "lua5.4", bare, "us")
