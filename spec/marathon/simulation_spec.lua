-- Our two ends over a network of the test's own making, on a clock that the test moves.

local Channel = require "m2m.marathon.client.channel"
local Client = require "m2m.marathon.client"
local Device = require "m2m.marathon.server.requests"
local m2m = require "m2m"
local support = require "spec.support"

local function new_device(on_write, password)
  local device = Device.new(m2m.tree(), {
    password = password, exchange = { [100] = { type = "i32", writable = true, set = on_write } },
  })
  device.exchange:attach()
  return device
end

describe("MarathonTP over a bad network", function()
  local CLIENTS, WRITES = 20, 10000

  --- Loses, duplicates and holds back 30% each.
  local function carry(deliver)
    for _ = 1, math.random() < 0.3 and 0 or math.random() < 0.3 and 2 or 1 do
      m2m.after(math.random() < 0.3 and 6 * math.random() or 0.01, deliver)
    end
  end

  local function connect(device, peer, password)
    local channel = Channel.new()
    local back = {
      name_of = tostring, send = function(_, bytes) carry(function() channel:deliver(bytes) end) end,
    }
    channel.route = {
      close = function() end,
      send = function(_, bytes) carry(function() device:receive(bytes, peer, back, m2m.now()) end) end,
    }
    return Client.new(channel, peer, { password = password })
  end

  for _, password in ipairs { false, "secret" } do
    it("runs no write twice, and each that succeeded once" .. (password and ", encrypted" or ""), function()
      math.randomseed(14)
      support.freeze()
      local runs, succeeded, issued, finished = {}, {}, 0, 0
      local device = new_device(function(value)
        runs[value] = (runs[value] or 0) + 1
        if value % 10 == 0 then m2m.sleep(5 * math.random()) end
      end, password or nil)
      for peer = 1, CLIENTS do
        local client = connect(device, "peer " .. peer, password or nil)
        m2m.spawn(function()
          while issued < WRITES do
            issued = issued + 1
            local value = issued
            if client:write { [100] = value } then succeeded[#succeeded + 1] = value end
          end
          finished = finished + 1
        end)
      end
      while finished < CLIENTS do support.advance(0.25) end
      support.advance(10)
      for value, count in pairs(runs) do
        if count ~= 1 then error(("write %d ran %d times"):format(value, count)) end
      end
      for _, value in pairs(succeeded) do
        if not runs[value] then error(("write %d never ran"):format(value)) end
      end
      assert.is_true(#succeeded > WRITES * 0.8 and #succeeded < WRITES, #succeeded)
    end)
  end
end)

describe("what a server remembers", function()
  local nowhere = { name_of = tostring, send = function() end }

  local function write(device, peer, tns)
    device:receive(("{1.1:R:%d:2:100:1}"):format(tns), peer, nowhere, 0)
  end

  it("is bounded, however many peers there are", function()
    local device = new_device(function() end)
    local function heap_after(first, last)
      for peer = first, last do write(device, "peer " .. peer, 1) end
      collectgarbage()
      collectgarbage()
      return collectgarbage "count"
    end
    local full = heap_after(1, 30000)
    assert.is_true(heap_after(30001, 90000) < full + 1500)
  end)

  it("is a peer's last 1,024 writes, whatever one other peer does", function()
    local runs = 0
    local device = new_device(function() runs = runs + 1 end)
    write(device, "quiet", 0)
    for tns = 1, 20000 do write(device, "busy", tns) end
    runs = 0
    write(device, "quiet", 0)
    write(device, "busy", 20000 - 1023)
    assert.equal(0, runs)
    write(device, "busy", 20000 - 1024)
    assert.equal(1, runs)
  end)

  it("is at most 1,024 requests whose handlers wait", function()
    local started = 0
    local device = new_device(function()
      started = started + 1
      m2m.sleep(1)
    end)
    for tns = 1, 1100 do write(device, "peer", tns) end
    assert.equal(1024, started)
    support.advance(1.1)
    write(device, "peer", 1100)
    assert.equal(1025, started)
  end)
end)
