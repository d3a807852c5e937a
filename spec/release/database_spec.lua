-- This checkout's fleet server opens a database that a release's server was using, and goes on from there.

local Device = require "spec.release.device"
local Relay = require "spec.support.relay"
local releases = require "spec.support.releases"
local support = require "spec.support"

local new = releases.current

local ROUTES = {
  "devices", "devices/dev", "devices/dev/values", "devices/dev/commands", "devices/dev/commands?state=queued",
  "devices/dev/history?path=any.v", "devices/dev/history.csv?path=any.v", "devices/dev/history?path=m.n&limit=1000",
  "devices/dev/history?path=m.n&order=desc&limit=7", "devices/dev/history?path=m.n&buckets=4",
  "devices/signed", "devices/signed/values", "devices/open", "devices/hex:FF2F", "devices/hex:FF2F/commands",
  "updates", "updates/1", "updates/2", "updates/3", "shortcuts", "/clients", "/clients/dev/data",
}

--- A later server may add members to an object. All else must be the same, down to integer or float.
local function assert_kept(before, after, where)
  if type(before) ~= "table" or type(after) ~= "table" then
    return assert.same({ before, math.type(before) }, { after, math.type(after) }, where)
  end
  assert.equal(#before, #after, where)
  for key, value in pairs(before) do assert_kept(value, after[key], where .. " > " .. key) end
end

releases.describe("a fleet database", function(old)
  local fleet, relay, device

  before_each(function()
    fleet = old:fleet()
    fleet:call("PUT", "devices/dev/credentials", { registration_password = "first" })
    relay = Relay.start(fleet.m3da)
    device = Device.new(relay.address, nil, old)
    local map, text = device:shortcuts(old)
    fleet:call("POST", "shortcuts", { text = text })
    device.options = ('registration_password = "first", shortcuts = %q'):format(map)
    device:start(old):deliver "push(1, 600)"
  end)

  local function upgrade(signal)
    fleet.process:stop(signal)
    fleet = new:fleet { db = fleet.db }
    relay:reset()
    relay.server = fleet.m3da
  end

  local function send_as_signed(version, password)
    return version:start("m3da", "send", fleet.m3da, "--id", "signed", "--password", password, "--auth", "hmac-md5",
      "--cipher", "aes-ctr-256", "--timeout", "2", "m", "v=1"):wait()
  end

  local function add_other_devices()
    fleet:call("PUT", "devices/signed/credentials", { password = "secret", auth = "hmac-md5", cipher = "aes-ctr-256" })
    fleet:call("PUT", "devices/open/credentials", { unsigned = true })
    fleet:call("POST", "devices/hex:FF2F/commands", { path = "b", body = { label = "x" }, key = "once", ttl = 3600 })
    assert.equal(0, (send_as_signed(old, "secret")))
  end

  for _, signal in ipairs { "sigterm", "sigkill" } do
    it("gives the same answers after " .. signal, function()
      device:deliver_values()
      local done, refused = fleet:command("do.add", { a = 1, b = 2.5 }), fleet:command("b", { version = 9 })
      assert.same({ "done", "failed" }, { fleet:outcome(done)[1], fleet:outcome(refused)[1] })
      fleet:await_update(fleet:update(device:package(2)), "confirmed")
      fleet:await_update(fleet:update(device:package(3, "error 'no good'")), "rolled_back")
      device.process:stop()
      add_other_devices()
      support.eventually(function() return fleet:get("/metrics"):find "\nm2m_fleet_devices_connected 0\n" end)
      fleet:call("DELETE", "commands/" .. fleet:command("b", { label = "cancelled" }))
      fleet:command("b", { label = "waiting" })
      fleet:update(device:package(4))

      local before = {}
      for _, route in ipairs(ROUTES) do before[route] = fleet:get(route) end
      upgrade(signal)
      for _, route in ipairs(ROUTES) do assert_kept(before[route], fleet:get(route), route) end
      assert.same({ Device.VALUES.json, support.range(1, 600) }, { fleet:history "any.v", fleet:history "m.n" })
    end)
  end

  it("sends the command and the update that were waiting, with the key, the nonce and the map that it had", function()
    device:stop()
    local command, update = fleet:command("do.add", { a = 1, b = 2 }), fleet:update(device:package(2))
    upgrade "sigkill"
    device:start(old):deliver "assert(uplink:push('b', { setpoint = 1.5 }))"
    assert.same({ "done", '{"sum":3}' }, fleet:outcome(command))
    assert.is_true(relay:resumed())
    fleet:await_update(update, "confirmed")
    assert.same({ 1.5 }, fleet:history "b.setpoint")
    assert.not_matches("shortcut", device.process.err)
    assert.equal("up\nadd\nup\n", device:stop())
  end)

  it("knows a batch whose reply was lost", function()
    relay.loses_replies = true
    device:evaluate "push(601, 610)"
    support.eventually(function() return #fleet:history "m.n" > 600 end)
    upgrade "sigkill"
    device:deliver "push(611, 620)"
    assert.same(support.range(1, 620), fleet:history "m.n")
  end)

  it("keeps passwords, and the keys of commands", function()
    add_other_devices()
    local first = fleet:get("devices/hex:FF2F/commands").items[1]
    upgrade "sigkill"
    assert.same({ 0, 1 }, { send_as_signed(new, "secret"), (send_as_signed(new, "another")) })
    assert.equal(2, #fleet:get("devices/signed/history?path=m.v").items)
    local again = fleet:call("POST", "devices/hex:FF2F/commands", { path = "b", body = { label = "x" }, key = "once" })
    assert.equal(first.id, again.id)
  end)
end)
