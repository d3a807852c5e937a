local fleets = require "spec.support.fleet"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("a fleet's sense of who is connected", function()
  local fleet, changes

  local function poll(socket, pid)
    local reply = socket:ask(m3da.encode { header = { id = "dev", pid = pid } }, fleet.addresses[2])
    assert.equal(200, m3da.decode(reply).header.status)
  end

  local function expect(...)
    support.eventually(function() return #changes >= 1 end)
    support.idle()
    local connected = changes[#changes]
    assert.same({ ... }, changes)
    assert.equal(connected, fleet:device "dev".connected)
    for _, metric in ipairs(fleet:metrics()) do
      if metric.name == "m2m_fleet_devices_connected" then assert.equal(connected and 1 or 0, metric.value) end
    end
  end

  before_each(function()
    support.freeze()
    fleet, changes = fleets.open { listen = { "tcp://127.0.0.1:0", "udp://127.0.0.1:0" } }, {}
    fleet:subscribe(function(event)
      if event.type == "device" and event.connected ~= changes[#changes] then changes[#changes + 1] = event.connected end
    end)
  end)

  it("has a device on UDP for five minutes after each datagram", function()
    local socket = raw.udp()
    poll(socket, 0)
    support.advance(299)
    poll(socket, 2)
    support.advance(299)
    expect(true)
    support.advance(2)
    expect(true, false)
    poll(socket, 4)
    expect(true, false, true)
  end)

  it("sees no gap as a device moves to another port, or between UDP and TCP", function()
    poll(raw.udp(), 0)
    poll(raw.udp(), 0)
    fleets.post(fleet, "dev", {})
    support.advance(1000)
    expect(true)
    poll(raw.udp(), 0)
    expect(true)
    support.advance(301)
    expect(true, false)
  end)

  it("tells of a parting though the commit beside it fails", function()
    fleets.post(fleet, "dev", {})
    fleet.store:fail "the disk is on fire"
    fleet.server:connection_of "dev":close()
    expect(true, false)
  end)
end)
