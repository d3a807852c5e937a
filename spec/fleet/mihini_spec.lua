local bysant = require "m2m.bysant"
local fleets = require "spec.support.fleet"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local support = require "spec.support"

local function message(body, path)
  return { path = path or "m", body = body }
end

--- Mihini's envelopes end with a null, where others have an empty map.
local function send_as_mihini(fleet, messages)
  local peer = raw.connect(fleet.addresses[1])
  peer:send(m3da.encode { header = { id = "dev" }, messages = messages }:sub(1, -2) .. "\0")
  return peer
end

describe("a fleet, for a device that never sends refused data again,", function()
  local function post(fleet, ...)
    return fleets.post(fleet, "dev", { ... }).header.status
  end

  it("keeps the values that are within the limits, and says 400", function()
    local fleet = fleets.open { max_paths = 2 }
    assert.equal(400, post(fleet, message { timestamp = { 1, 2, 3 }, a = { 1, ("x"):rep(262145), 3 } }))
    assert.equal(400, post(fleet, message { b = 1 }, message { c = 1 }, message { a = 4, b = 2 }))
    assert.same({ { 1, 3, 4 }, { 1, 2 } }, { fleets.values(fleet, "dev", "m.a"), fleets.values(fleet, "dev", "m.b") })
    assert.equal(2, #fleet:latest "dev")
    assert.matches("'m.a' is over 262144 bytes.*'m.c' is over its limit of 2 paths", support.take_log())
  end)

  it("keeps the Messages around one that cannot be read", function()
    local fleet = fleets.open()
    local wrong_vector = message { v = bysant.object(4, { 1, 0, { 1, 1 } }) }
    assert.equal(400, post(fleet, message { v = 1 }, wrong_vector, message({ v = 0 }, ("p"):rep(1025)), message { v = 2 }))
    assert.same({ 1, 2 }, fleets.values(fleet, "dev", "m.v"))
  end)

  it("keeps as many Messages as one envelope may hold", function()
    local fleet, many = fleets.open { max_values = 1000 }, message { v = support.range(1, 400) }
    assert.same({ 400, 800 }, { post(fleet, many, many, many), fleet:feed_end() })
  end)

  it("keeps no part for a device that has used `batch`", function()
    local fleet = fleets.open { max_paths = 1 }
    fleets.post(fleet, "dev", {}, (">c8I4"):pack("an epoch", 1))
    assert.equal(400, post(fleet, message { a = 1, b = 1 }))
    assert.equal(400, post(fleet, message { a = 1 }, message({ a = 1 }, ("p"):rep(1025))))
    assert.equal(0, fleet:feed_end())
  end)

  it("gives Mihini no status over its quota, so that it keeps its data, and still gives it commands", function()
    local fleet, reading = fleets.open { max_device_size = 1024 }, { message { v = support.range(1, 100) } }
    assert.equal(200, send_as_mihini(fleet, reading):take_envelope().header.status)
    local peer = send_as_mihini(fleet, reading)
    peer:await_end()
    assert.equal("", peer.buffer)
    assert(fleet:send("dev", "go", { 1 }))
    local reply = send_as_mihini(fleet, reading):take_envelope()
    assert.same({ {}, "go", 100 }, { reply.header, reply.messages[1].path, fleet:feed_end() })
  end)

  it("hangs up on Mihini when the disk fails", function()
    local fleet = fleets.open()
    function fleet.store.database.before_commit() fleet.store:fail "the disk is full" end
    local peer = send_as_mihini(fleet, { message { v = 1 } })
    peer:await_end()
    assert.same({ "", 500 }, { peer.buffer, post(fleet, message { v = 1 }) })
  end)
end)
