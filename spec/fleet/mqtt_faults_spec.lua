local bridges = require "spec.support.bridge"
local fleets = require "spec.support.fleet"
local json = require "m2m.json"
local mosquitto = require "spec.support.mosquitto"
local raw = require "spec.support.raw"
local resolve = require "m2m.net.resolve"
local support = require "spec.support"
local uv = require "luv"

local BOOKMARK = "mqtt m2m-fleet-m2m"

local function replace_lookup(lookup)
  local real = resolve.lookup
  resolve.lookup = lookup
  support.after_test(function() resolve.lookup = real end)
end

local function name_loopback()
  replace_lookup(function(_, done) done(nil, { { addr = "127.0.0.1", family = "inet" } }) end)
end

local function push(uplink, first, last)
  for n = first, last do assert(uplink:push("meter", { n = n })) end
  assert(uplink:flush(20))
end

describe("the MQTT bridge's connection", function()
  local fleet

  before_each(function() fleet = fleets.open() end)

  it("holds up no device while a name is looked up", function()
    replace_lookup(function(_, done) support.after_test(function() done "EAI_AGAIN" end) end)
    bridges.start(fleet, "mqtt://broker.test")
    fleets.report(fleet, "d", "meter", { n = 1 })
    support.advance(31)
    bridges.await_log "cannot connect to mqtt://broker.test:1883: timed out"
  end)

  it("holds up no device, and does not spin, in a handshake that gets no answer", function()
    local silent = raw.listen()
    name_loopback()
    bridges.start(fleet, (silent.address:gsub("tcp://127.0.0.1", "mqtts://broker.test")))
    local peer = silent.accept()
    support.eventually(function() return peer.buffer:find("broker.test", 1, true) end)
    local reads = spy.on(require "m2m.fleet.bridge.connection", "read")
    finally(function() reads:revert() end)
    fleets.report(fleet, "d", "meter", { n = 1 })
    support.run_for(0.1)
    assert.is_true(#reads.calls <= 1)
    support.advance(31)
    bridges.await_log "timed out"
    silent.accept():close()
    bridges.await_log "connection"
  end)

  for _, scheme in ipairs { "mqtt", "mqtts" } do
    it("says once that nothing listens, and leaks nothing meanwhile, for " .. scheme, function()
      bridges.start(fleet, (raw.vacant_address():gsub("tcp", scheme)))
      bridges.await_log ": connection refused"
      local function descriptors()
        local count, listing = 0, uv.fs_scandir "/proc/self/fd"
        while uv.fs_scandir_next(listing) do count = count + 1 end
        return count
      end
      local before = descriptors()
      for _ = 1, 5 do
        support.advance(15)
        support.idle()
      end
      assert.equal(before, descriptors())
      assert.equal("", support.take_log())
    end)
  end

  it("takes a password, and tells of a wrong one without showing it", function()
    local broker = mosquitto.start { password = "right-one" }
    local bridge = bridges.start(fleet, broker.address, "--mqtt-user", "fleet", "--mqtt-password", "wrong-one")
    assert.not_matches("wrong-one", bridges.await_log "the broker refused: not authorized", 1, true)
    bridge:close()
    local file = support.file("password", "right-one\n")
    bridges.connect(fleet, broker.address, "--mqtt-user", "fleet", "--mqtt-password-file", file)
  end)

  it("carries readings and commands over TLS, to a broker that it knows by name", function()
    local broker = mosquitto.start { tls = "DNS:broker.test" }
    local listener = broker:subscribe()
    name_loopback()
    bridges.connect(fleet, "mqtts://broker.test:" .. broker.port, "--mqtt-ca", broker.ca)
    local uplink = fleets.device(fleet, "d")
    assert(uplink:push("camera", { frame = ("x"):rep(50000) }))
    push(uplink, 1, 300)
    assert.same(support.range(1, 300), bridges.values(listener:await("/values/meter", 300)))
    assert.equal(50000, #listener:payloads("/frame$")[1].value)
    broker:publish("m2m/devices/d/set/a/b", ("y"):rep(40000))
    listener:expect("/outcome$", { state = "failed" })
    broker:kill()
    bridges.await_log "lost mqtts://broker.test"
  end)

  it("trusts only a certificate of its CA, for its host", function()
    local broker = mosquitto.start { tls = "IP:127.0.0.1" }
    name_loopback()
    for cause, arguments in pairs {
      ["self-signed"] = { broker.address },
      ["self-signed certificate"] = { broker.address, "--mqtt-ca", (mosquitto.certificate "IP:127.0.0.1") },
      ["hostname mismatch"] = { "mqtts://broker.test:" .. broker.port, "--mqtt-ca", broker.ca },
    } do
      local _ <close> = bridges.start(fleet, table.unpack(arguments))
      bridges.await_log("its certificate is not accepted: " .. cause)
    end
    bridges.connect(fleet, broker.address, "--mqtt-ca", broker.ca)
  end)

  it("keeps its bookmark behind a broker that froze, and loses nothing when that is killed", function()
    local broker = mosquitto.start()
    local listener, uplink = broker:subscribe(), fleets.device(fleet, "d")
    bridges.connect(fleet, broker.address)
    push(uplink, 1, 10)
    listener:await("/values/", 10)
    bridges.hurry(function() return fleet:bookmark(BOOKMARK) == "10" end)
    broker:save()
    broker:signal "sigstop"
    push(uplink, 11, 400)
    assert(fleet:cancel(assert(fleet:send("away", "a", { b = 1 })).id))
    support.idle()
    support.advance(31)
    bridges.await_log "timed out"
    assert.equal("10", fleet:bookmark(BOOKMARK))
    broker:kill()
    push(uplink, 401, 500)
    broker:start()
    bridges.hurry(function() return #bridges.values(listener:payloads "/values/") >= 500 end)
    assert.same(support.range(1, 500), bridges.values(listener:payloads "/values/"))
    listener:expect("away/outcome$", { state = "failed", reason = "cancelled" })
    assert.same({}, listener:received "^m2m/notices")
  end)

  it("subscribes again at a broker that has forgotten it, and tells presence anew", function()
    local broker = mosquitto.start()
    push(fleets.device(fleet, "d"), 1, 1)
    bridges.connect(fleet, broker.address)
    broker:kill()
    broker:start()
    bridges.await_log "the broker has lost the bridge's session"
    local listener = broker:subscribe()
    listener:expect("^m2m/devices/d/presence$", "online")
    broker:publish("m2m/devices/d/command", "{}")
    listener:expect("/outcome$", { state = "refused" })
  end)
end)

describe("the MQTT bridge, with a broker that is scripted", function()
  local function cut_packet(buffer)
    local size, position = 0, 2
    repeat
      local byte = buffer:byte(position)
      if not byte then return nil end
      size, position = size + ((byte & 127) << 7 * (position - 2)), position + 1
    until byte < 128
    if #buffer < position + size - 1 then return nil end
    return buffer:byte() >> 4, buffer:sub(position, position + size - 1), position + size
  end

  --- `judge(topic, payload)` gives a PUBACK's reason code, "hang up", "garble", or nil to keep silent.
  local function serve(peer, judge)
    while not peer.closed do
      local kind, body, position = cut_packet(peer.buffer)
      if not kind then return end
      peer.buffer = peer.buffer:sub(position)
      if kind == 1 then peer:send "\x20\3\1\0\0" end
      if kind == 3 then
        local topic, id, _, start = string.unpack(">s2I2B", body)
        local verdict = judge(topic, body:sub(start))
        peer.closed = type(verdict) == "string"
        if verdict == "garble" then return peer:send "\0\0" end
        if peer.closed then return peer:close() end
        if verdict then peer:send(string.pack(">BBI2B", 0x40, 3, id, verdict)) end
      end
    end
  end

  local function run(count, judge, is_done)
    local fleet, broker = fleets.open(), raw.listen()
    bridges.start(fleet, (broker.address:gsub("tcp", "mqtt")))
    push(fleets.device(fleet, "d"), 1, count)
    bridges.hurry(function()
      for _, peer in ipairs(broker.waiting) do serve(peer, judge) end
      return is_done(fleet)
    end)
  end

  local function has_passed(cursor)
    return function(fleet) return fleet:bookmark(BOOKMARK) == cursor end
  end

  it("pings in time for a keep-alive that the broker has shortened", function()
    local broker = raw.listen()
    support.freeze()
    bridges.start(fleets.open(), (broker.address:gsub("tcp", "mqtt")))
    local peer = broker.accept()
    peer:take(function(buffer) return select(2, cut_packet(buffer)) end)
    peer:send "\x20\6\0\0\3\x13\0\1"
    support.eventually(function() return peer.buffer:find "online$" end)
    uv.sleep(1100) -- the library has a clock of its own
    support.advance(1.1)
    support.eventually(function() return peer.buffer:find "online\xc0\0$" end)
  end)

  it("has only so many in flight, and its bookmark waits for the oldest", function()
    local seen, turns = 0, 0
    run(300, function(topic)
      if not topic:find "/values/" then return 0 end
      seen = seen + 1
      return seen > 1 and seen <= 11 and 0 or nil
    end, function(fleet)
      turns = turns + (seen >= 74 and 1 or 0)
      return turns == 60 and assert.equal("0", fleet:bookmark(BOOKMARK))
    end)
    assert.equal(74, seen)
  end)

  it("gives up only the readings that make the broker hang up, or break the protocol", function()
    local taken, skipped = {}, {}
    run(6, function(topic, payload)
      if topic:find "/notices$" then skipped[json.decode(payload).cursor] = true end
      local value = topic:find "/values/" and json.decode(payload).value
      if value == 2 then return "hang up" end
      if value == 4 then return "garble" end
      if value then taken[value] = true end
      return 0
    end, has_passed "6")
    assert.same({ [1] = true, [3] = true, [5] = true, [6] = true }, taken)
    assert.same({ [2] = true, [4] = true }, skipped)
  end)

  it("skips nothing while the broker is over its quota", function()
    local refusals, taken = 0, {}
    run(3, function(topic, payload)
      assert.not_matches("notices", topic)
      if not topic:find "/values/" then return 0 end
      local value = json.decode(payload).value
      refusals = refusals + (value == 2 and 1 or 0)
      if value == 2 and refusals <= 5 then return 0x97 end
      taken[value] = true
      return 0
    end, has_passed "3")
    assert.same({ true, true, true }, taken)
  end)
end)
