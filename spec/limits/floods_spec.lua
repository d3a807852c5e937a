-- Real processes, under a cap on memory and processor time, and peers that never stop sending.

local bysant = require "m2m.bysant"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local MIB = 1 << 20

require("m2m.loop.interrupt").survive_sigpipe() -- so that a child that dies fails only its own test

local function capped(source, ...)
  local cap = os.getenv "M2M_SANITIZED" and "" or "ulimit -v 262144; ulimit -t 20;"
  local script = support.file("agent.lua", [[
    local m2m, marathon, m3da, mmp = require "m2m", require "m2m.marathon", require "m2m.m3da", require "m2m.mmp"
    ]] .. source)
  return process.start { "sh", "-c", cap .. ' exec "$@"', "sh", process.M2M, "run", script, "--", ... }
end

local function figure(child, file, pattern)
  return io.lines(("/proc/%d/%s"):format(child.pid, file), "a")():match(pattern)
end

--- Sends so many MiB and reads nothing, until the child sleeps and takes no more. Gives the MiB that it read.
local function flood(child, peer, bytes, mebibytes)
  local block = bytes:rep(MIB // #bytes + 1)
  local function read() return tonumber(figure(child, "io", "rchar: (%d+)")) end
  local before = read()
  peer.handle:read_stop()
  for _ = 1, mebibytes do peer:send(block) end
  local is_at_rest, problem = pcall(support.idle_with, child.pid, 60)
  assert(not child.status, child.err)
  assert(is_at_rest, problem)
  return (read() - before) / MIB
end

describe("a peer that sends and never reads", function()
  local function is_held_back(peer) return peer.handle:get_write_queue_size() > 0 end

  it("is held back by an M3DA server, which serves others", function()
    local child = capped [[
      local server = m3da.listen "tcp://127.0.0.1:0"
      server:send("deaf", "p", { text = ("x"):rep(1000) })
      print(server.address)]]
    local where = child:await("out", "(%S+)\n")
    local deaf, other = raw.connect(where), raw.connect(where)
    flood(child, deaf, m3da.encode { header = { id = "deaf", batch = ("b"):rep(12) } }, 64)
    other:send_envelope { header = { id = "other" } }
    assert.same({ true, 200 }, { is_held_back(deaf), other:take_envelope().header.status })
  end)

  it("gets an M3DA server's large replies no faster than it reads them, however many it asks for at once", function()
    local child = capped [[
      local server = m3da.listen "tcp://127.0.0.1:0"
      server:send("deaf", "p", { text = ("x"):rep(60000) })
      print(server.address)]]
    local deaf, replies = raw.connect(child:await("out", "(%S+)\n")), 0
    local function written() return tonumber(figure(child, "io", "wchar: (%d+)")) end
    local function resident() return tonumber(figure(child, "status", "VmHWM:%s*(%d+)")) * 1024 end
    local before = resident()
    deaf.handle:read_stop()
    deaf:send(m3da.encode { header = { id = "deaf", batch = ("b"):rep(12) } }:rep(1500))
    support.eventually(function() return written() > 60000 end)
    support.idle_with(child.pid)
    if not os.getenv "M2M_SANITIZED" then assert.is_true(resident() - before < 40 * MIB) end
    deaf.handle:read_start(function(_, bytes) replies = replies + #(bytes or "") / 60000 end)
    support.eventually(function() return replies >= 1500 end, 60)
  end)

  it("is held back by an M3DA device", function()
    local listener = raw.listen()
    local child = capped([[m3da.uplink(m2m.tree(), { server = ..., id = ("d"):rep(255), durability = "memory" })]],
      listener.address)
    local deaf = listener.accept()
    flood(child, deaf, m3da.encode { payload = "\x58" }, 64)
    assert.is_true(is_held_back(deaf))
  end)

  it("is held back by an MMP broker, which serves others", function()
    local child = capped('print(mmp.broker { listen = "unix://" .. ... }.address)', support.folder() .. "/bus")
    local where = child:await("out", "(%S+)\n")
    local deaf, other = raw.connect(where), raw.connect(where)
    deaf:send_packet "1 1 |1|h|deaf|"
    assert.near(2.5, flood(child, deaf, "\7\0\2\0\xfe\0\xfe" .. ("n"):rep(4000) .. "\xfe\xff", 8), 0.5)
    other:send_packet "1 1 |1|h|other|"
    assert.equal("1 1 ||||", other:take_packet())
  end)

  it("is held back by an MMP client, before its heap is full", function()
    local listener = raw.listen()
    local child = capped('mmp.connect(..., { name = "a" }) print "up"', listener.address)
    local deaf = listener.accept()
    deaf:send_packet "1 1 ||||"
    child:await("out", "up")
    flood(child, deaf, "\5\0\1" .. ("i"):rep(4000) .. "\xfe1\xfeh\xfeb\xfehello\xfe\xff", 96)
    assert.same({ true, "up\n", "" }, { is_held_back(deaf), child.out, child.err })
  end)

  it("is held back by the control socket, whose shell cuts a line at 1 MiB", function()
    local child = capped 'print(require("m2m.state.directory").locate()) m2m.every(100, print)'
    local deaf = raw.connect(("unix://%s/control"):format(child:await("out", "(%S+)\n")))
    deaf:send(bysant.encode { name = "shell", request = { source = 'print(("x"):rep(2 << 20))' } })
    support.eventually(function() return deaf.buffer:find("x... (2097152 bytes)", 1, true) end)
    assert.near(MIB, #deaf.buffer, 100)
    deaf = raw.connect(("unix://%s/control"):format(child.out:match "%S+"))
    flood(child, deaf, bysant.encode { name = ("n"):rep(1000) }, 8)
    assert.is_true(is_held_back(deaf))
  end)
end)

describe("a flood", function()
  it("of one envelope fits the default heap up to 16 MiB, then gets 400, and the server serves on", function()
    local where = capped('print(m3da.listen("tcp://127.0.0.1:0").address)'):await("out", "(%S+)\n")
    for _, case in ipairs { { 16 * MIB - 2000, 200 }, { 16 * MIB, 200 }, { 16 * MIB + 6000, 400 }, { 0, 200 } } do
      local device = raw.connect(where)
      device:send_envelope { header = { id = "d", padding = ("x"):rep(case[1]) } }
      assert.equal(case[2], device:take_envelope().header.status)
    end
  end)

  it("of MarathonTP requests to a handler that hangs holds 1,024, and stored values are still read", function()
    local where = capped([[
      local tree = m2m.tree { calls = 0 }
      tree:define("stuck", { get = function() tree:set("calls", tree:get "calls" + 1) m2m.sleep(1000) end })
      print(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "stuck", [101] = "calls" } }).address)
    ]]):await("out", "(%S+)\n")
    local peer, client = raw.udp(), assert(marathon.connect(where, { crc = false }))
    for tns = 1, 5000 do
      peer:send(("{1.1:R:%d:1:100}"):format(tns), where)
      if tns % 50 == 0 then assert(client:read { 101 }) end
    end
    assert.equal(1024, client:read({ 101 })[101])
  end)
end)
