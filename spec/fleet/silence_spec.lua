local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local servers = require "spec.support.servers"
local support = require "spec.support"

local batch = servers.batch

describe("a device's status", function()
  local fleet, db, changes

  local function open(silent_after)
    fleet = fleets.open { db = db, silent_after = silent_after, listen = { "tcp://127.0.0.1:0", "udp://127.0.0.1:0" } }
    fleet:subscribe(function(event)
      if event.type == "device" and event.status ~= changes[#changes] then changes[#changes + 1] = event.status end
    end)
  end

  local function connect(header, address)
    local ask, socket = servers.device(fleet.addresses[address or 1])
    ask(header)
    return socket, ask
  end

  local function status_after(seconds, id)
    support.idle()
    support.advance(seconds)
    support.idle()
    return fleet:device(id or "dev").status
  end

  before_each(function()
    support.freeze()
    support.set_wall(1800000000)
    db, changes = support.folder() .. "/fleet.db", {}
  end)

  after_each(support.take_log)

  it("goes from new to online, away, silent and back, with an event for each", function()
    open()
    fleet:send("dev", "p")
    assert.equal("new", status_after(0))
    connect { m2m = 100 }:close()
    assert.same({ "away", "silent", 100 }, { status_after(149), status_after(2), fleet:device "dev".keepalive })
    connect { m2m = 100 }
    assert.same({ "online", "silent" }, { status_after(149), status_after(2) })
    assert.same({ "online", "away", "silent", "online", "silent" }, changes)
  end)

  it("is online on UDP for as long as the keep-alive holds", function()
    open()
    connect({ batch = batch(1), m2m = 600 }, 2)
    assert.same({ "online", "silent" }, { status_after(899), status_after(2) })
  end)

  it("does not count the server's downtime, and stays silent across it", function()
    open()
    connect { id = "gone", m2m = 10 }
    connect { id = "slow", m2m = 4000 }:close()
    assert.equal("silent", status_after(4000, "gone"))
    connect { m2m = 100 }
    fleet:close()
    support.advance(100000)
    open()
    assert.same({ "silent", "away", "silent" }, { status_after(0, "gone"), status_after(149), status_after(2) })
    assert.same({ "away", "silent" }, { status_after(1800, "slow"), status_after(100, "slow") })
  end)

  it("turns silent with no promise only under `silent_after`, and loses its connection", function()
    open()
    connect {}:close()
    assert.equal("away", status_after(100000))
    fleet:close()
    open(60)
    assert.equal("silent", status_after(61))
    local socket = connect {}
    assert.same({ "online", "silent", true }, { status_after(59), status_after(2), socket:await_end() })
  end)

  it("stays online under `silent_after` if it answers a knock, and one that must sleep gets none", function()
    open(60)
    local sleeper = connect { id = "sleeper", batch = batch(1), m2m = 0 }
    local socket, ask = connect { batch = batch(1) }
    status_after(41)
    assert.same({ {}, true }, { socket:take_envelope().header, sleeper:is_silent() })
    ask { batch = batch(2) }
    assert.same({ "online", "silent" }, { status_after(30), status_after(0, "sleeper") })
  end)

  it("selects devices, page by page", function()
    open()
    for i = 1, 6 do connect { id = "d" .. i, m2m = i % 2 * 10 } end
    status_after(16, "d1")
    local first, after = fleet:devices { status = "silent", limit = 2 }
    local rest, last = fleet:devices { status = "silent", limit = 2, after = after }
    assert.same({ "d1", "d3", "d5", 1 }, { first[1].id, first[2].id, rest[1].id, #rest, last })
  end)
end)

describe("m2m fleet --silent-after", function()
  it("shows a quiet device as silent in the API", function()
    local server = fleets.start { "--silent-after", "0.2s" }
    servers.device(server.m3da) {}
    local function list(status) return http.call(server.http, "GET", "/api/v1/devices?status=" .. status) end
    support.eventually(function() return select(2, list "silent").items[1] end)
    assert.same({ 0, 400 }, { #select(2, list "online").items, (list "asleep") })
  end)
end)
