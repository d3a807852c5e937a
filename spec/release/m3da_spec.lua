-- A release's devices work with this checkout's fleet server, and the reverse.

local Device = require "spec.release.device"
local Relay = require "spec.support.relay"
local releases = require "spec.support.releases"
local support = require "spec.support"

local SECURITY = {
  { "in the clear", { unsigned = true }, "none" },
  { "signed", { password = "secret", auth = "hmac-md5" }, "password" },
  { "encrypted with CBC", { password = "secret" }, "password" },
  { "encrypted with CTR", { password = "secret", auth = "hmac-sha1", cipher = "aes-ctr-256" }, "password" },
  { "provisioned", { registration_password = "first" }, "provisioned" },
}

local function as_options(credentials)
  local source = ""
  for name, value in pairs(credentials) do
    if name ~= "unsigned" then source = ("%s%s = %q, "):format(source, name, value) end
  end
  return source
end

releases.describe_both_ways("M3DA", "a device of %s and a server of %s", function(agent, server)
  for _, scheme in ipairs { "tcp", "udp" } do
    for _, case in ipairs(SECURITY) do
      local name, credentials, kind = table.unpack(case)
      it(("carry readings, writes, commands and ReadNode over %s, %s"):format(scheme, name), function()
        local fleet = server:fleet { listen = scheme .. "://127.0.0.1:0" }
        fleet:call("PUT", "devices/dev/credentials", credentials)
        local write, too_high = fleet:command("b", { setpoint = 72.5, label = "é" }), fleet:command("b", { setpoint = 91 })
        local call, read = fleet:command("do.add", { a = 1, b = 2 }), fleet:command("@sys.commands.ReadNode", { ["1"] = "b" })
        local device = Device.new(fleet.m3da, as_options(credentials)):start(agent)
        device:deliver "push(1, 900)"
        device:deliver_values()

        assert.same({ { "done" }, { "done", '{"sum":3}' }, { "done" } },
          { fleet:outcome(write), fleet:outcome(call), fleet:outcome(read) })
        assert.matches("^failed .*90", table.concat(fleet:outcome(too_high), " "))
        assert.same({ { 72.5 }, { "é" } }, { fleet:history "b.setpoint", fleet:history "b.label" })
        assert.same({ support.range(1, 900), Device.VALUES.json }, { fleet:history "m.n", fleet:history "any.v" })
        assert.equal(kind, fleet:get("devices/dev").security.kind)
        assert.equal("up\nadd\n", device:stop())
      end)
    end

    if server == releases.current then
      it("carry a full reply of commands that say their kind, over " .. scheme, function()
        local fleet, ids = server:fleet { listen = scheme .. "://127.0.0.1:0" }, {}
        fleet:call("PUT", "devices/dev/credentials", { password = "secret" })
        for n = 1, 128 do ids[n] = fleet:call("POST", "devices/dev/commands", { path = "b.setpoint", value = n % 90 }).id end
        local run = fleet:call("POST", "devices/dev/commands", { path = "do.add", args = { a = 2, b = 3 } })
        Device.new(fleet.m3da, 'password = "secret", max_size = 4096'):start(agent)
        assert.same({ "done", '{"sum":5}' }, fleet:outcome(run.id))
        assert.same({ { "done" }, { "done" } }, { fleet:outcome(ids[1]), fleet:outcome(ids[128]) })
      end)
    end

    it("carry a command to a device that is idle, over " .. scheme, function()
      local fleet = server:fleet { listen = scheme .. "://127.0.0.1:0" }
      Device.new(fleet.m3da):start(agent):deliver "push(1, 1)"
      assert.same({ "done", '{"sum":5}' }, fleet:outcome(fleet:command("do.add", { a = 2, b = 3 })))
    end)
  end

  it("store a batch once when its reply is lost", function()
    local fleet = server:fleet()
    local relay = Relay.start(fleet.m3da)
    local device = Device.new(relay.address):start(agent)
    device:deliver "push(1, 3)"
    relay.loses_replies = true
    device:evaluate "push(4, 10)"
    support.eventually(function() return #fleet:history "m.n" > 3 end)
    assert.equal("7", device:evaluate "uplink:stats().queued")
    relay:reset()
    device:deliver "push(11, 12)"
    assert.same(support.range(1, 12), fleet:history "m.n")
  end)

  it("agree on shortcuts and compact columns", function()
    local fleet = server:fleet()
    local relay = Relay.start(fleet.m3da)
    local device = Device.new(relay.address)
    local map, text = device:shortcuts(agent)
    assert.equal(text, select(2, device:shortcuts(server)))
    fleet:call("POST", "shortcuts", { text = text })
    device.options = ("compact = true, shortcuts = %q"):format(map)
    device:start(agent):deliver "for n = 1, 50 do assert(uplink:push('b', { timestamp = 1800000000 + n, setpoint = n / 10 })) end"

    local tenths = {}
    for n = 1, 50 do tenths[n] = n / 10 end
    assert.same(tenths, fleet:history "b.setpoint")
    assert.not_matches("setpoint", relay.sent)
  end)
end)
