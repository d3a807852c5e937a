-- What is left when an agent is killed, loses power, or runs out of disk.

local Disk = require "spec.support.disk"
local collector = require "spec.support.collector"
local m2m = require "m2m"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local PUSHER = [[
  local m2m, server, durability, n = require "m2m", arg[1], arg[2], tonumber(arg[3])
  local uplink = assert(require("m2m.m3da").uplink(m2m.tree(), {
    server = server, id = "a", durability = durability, policies = { soon = { latency = 0.005 } },
  }))
  if not n then return assert(uplink:flush()), m2m.stop() end
  print "up"
  for task = 1, 3 do
    m2m.spawn(function()
      while true do
        n = n + 1
        local mine = n
        if uplink:push("p", { n = mine }, { policy = task == 1 and "soon" or nil }) then print(mine) end
        m2m.sleep(0.001)
      end
    end)
  end]]

--- Gives how many of the accepted records never arrived, having checked that none came twice.
local function survive(kills, durability, disk)
  math.randomseed(kills)
  local script, server, accepted = support.file("agent.lua", PUSHER), collector(), {}
  for round = 1, kills do
    local agent = process.start {
      process.M2M, "run", script, "--", server.address, durability, round * 100000, env = disk and disk.env,
    }
    if disk or round % 10 > 0 then agent:await("out", "up") end
    m2m.sleep(math.random() * 0.025)
    assert.equal(137, agent:stop "sigkill", agent.err)
    assert.equal("", agent.err)
    for n in agent.out:gmatch "(%d+)\n" do accepted[#accepted + 1] = tonumber(n) end
    if disk then disk:cut_power() end
  end
  local last = process.start { process.M2M, "run", script, "--", server.address, durability, env = disk and disk.env }
  assert.equal(0, last:wait())
  local times = {}
  for _, n in ipairs(server.numbers) do times[n] = (times[n] or 0) + 1 end
  for n, count in pairs(times) do assert.equal(1, count, n) end
  local lost = 0
  for _, n in ipairs(accepted) do lost = lost + (times[n] and 0 or 1) end
  assert.is_true(#accepted > kills)
  return lost
end

describe("an agent", function()
  it("loses nothing that push accepted, and sends nothing twice, across 200 kills", function()
    assert.equal(0, survive(200, "normal"))
  end)

  it("with full durability does the same across power cuts", function()
    assert.equal(0, survive(40, "full", Disk.new()))
  end)

  it("with normal durability sends nothing twice across power cuts, which do take records", function()
    assert.is_true(survive(40, "normal", Disk.new()) > 0)
  end)

  local function start(disk, source, address)
    local script = support.file("agent.lua", 'local m2m, m3da = require "m2m", require "m2m.m3da"\n' .. source)
    return process.start { process.M2M, "run", script, "--", address or raw.vacant_address(), env = disk.env }
  end

  it("with normal durability loses only what is younger than sync_within", function()
    local disk = Disk.new()
    local OPEN = 'local uplink = m3da.uplink(m2m.tree(), { server = ..., id = "a", sync_within = 0.05 })\n'
    local agent = start(disk, OPEN .. [[
      for n = 1, 10 do uplink:push("p", { n = n }) end
      m2m.sleep(0.2)
      uplink:push("p", { n = 11 })
      local uv = require "luv"
      uv.kill(uv.os_getpid(), "sigkill")]])
    assert.equal(137, agent:wait())
    disk:cut_power()
    assert.equal("10\n", select(2, start(disk, OPEN .. "print(uplink:stats().queued) m2m.stop()"):wait()))
  end)

  it("with full durability lets concurrent pushes share one sync", function()
    local disk = Disk.new()
    local agent = start(disk, [[
      local uplink = m3da.uplink(m2m.tree(), { server = ..., id = "a", durability = "full" })
      local function syncs() return require("luv").fs_stat(os.getenv "DISK" .. "/syncs").size end
      uplink:push("p", {})
      local before, tasks = syncs(), {}
      for i = 1, 100 do tasks[i] = m2m.spawn(function() return uplink:push("p", {}) and syncs() - before end) end
      print(tasks[1]:join(), tasks[100]:join())
      m2m.stop()]])
    assert.same({ 0, "1\t1\n" }, { table.unpack({ agent:wait() }, 1, 2) })
  end)

  it("keeps a remote write to a leaf that persists through a power cut, once it is confirmed", function()
    local disk = Disk.new()
    local SCRIPT = [[
      local tree = m2m.tree { setpoint = { type = "f32", value = 60, writable = true, persist = true } }
      print(require("m2m.marathon").serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "setpoint" } }).address)]]
    local function client_of(agent) return assert(require("m2m.marathon").connect(agent:await("out", "(%S+)\n"))) end
    local agent = start(disk, SCRIPT)
    assert(client_of(agent):write { [100] = 72.5 })
    agent:stop "sigkill"
    disk:cut_power()
    local client = client_of(start(disk, SCRIPT))
    disk:set_full(true)
    support.fails("refused", client:write { [100] = 80 })
    assert.same({ [100] = 72.5 }, (client:read { 100 }))
  end)

  it("on a disk that takes no write at all, sends what it has, and recovers", function()
    local disk, where = Disk.new(), raw.vacant_address()
    local agent = start(disk, [[
      local uplink = m3da.uplink(m2m.tree(), { server = ..., id = "a", max_backoff = 0.05 })
      for n = 1, 2500 do assert(uplink:push("p", { n = n })) end
      io.open(os.getenv "DISK" .. "/full", "w"):close()
      print(uplink:push("p", { n = 0 }))
      assert(uplink:flush())
      print "sent"
      while not uplink:push("p", { n = 2501 }) do m2m.sleep(0.01) end
      assert(uplink:flush())
      m2m.stop()]], where)
    assert.matches("disk is full\tdisk_full", agent:await("out", ".*\n"))
    local server = collector(where)
    agent:await("out", "sent")
    disk:set_full(false)
    assert.equal(0, agent:wait())
    assert.same(support.range(1, 2501), server.numbers)
  end)

  for _, filler in ipairs { "its own outbox", "another program" } do
    it("on a small disk that " .. filler .. " fills, sends what it has once, and recovers", function()
      local probe = process.start { "unshare", "-rm", "mount", "-t", "tmpfs", "none", support.folder() }
      if probe:wait() ~= 0 then return pending "it cannot mount a file system of its own" end
      local folder, where = support.folder(), raw.vacant_address()
      local script = support.file("agent.lua", [[
        local m2m, where, junk = require "m2m", arg[1], arg[2] ~= "" and arg[2]
        local uplink = require("m2m.m3da").uplink(m2m.tree(), { server = where, id = "a", max_backoff = 0.05 })
        local n, text = 0, ("x"):rep(300)
        local function push() return uplink:push("p", { n = n + 1, text = text }) end
        for round = 1, 2 do
          while n < 500 and push() do n = n + 1 end
          local file = junk and io.open(junk, "a")
          while file and file:write(text) and file:flush() do end
          while push() do n = n + 1 end
          print(select(3, push()))
          assert(uplink:flush())
          if file then file:close() os.remove(junk) end
          assert(push())
          n = n + 1
        end
        assert(uplink:flush())
        print(n)
        m2m.stop()]])
      local agent = process.start {
        "unshare", "-rm", "sh", "-ec", 'mount -t tmpfs -o size=3m none "$1"; shift; exec "$@"', "sh", folder,
        process.M2M, "run", script, "--state", folder, "--", where, filler == "another program" and folder .. "/junk" or "",
      }
      agent:await("out", "disk_full\n")
      local server = collector(where)
      assert.equal(0, agent:wait(60), agent.err)
      assert.same(support.range(1, tonumber(agent.out:match "^disk_full\ndisk_full\n(%d+)\n$")), server.numbers)
      assert.not_matches("twice", agent.err)
    end)
  end
end)
