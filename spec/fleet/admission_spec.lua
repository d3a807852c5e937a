local fleets = require "spec.support.fleet"
local json = require "m2m.json"
local process = require "spec.support.process"
local support = require "spec.support"
local updates = require "spec.support.updates"

local READING = { { path = "m", body = { v = 1 } } }

describe("who gets into a fleet", function()
  local function status(fleet, id) return fleets.post(fleet, id, READING).header.status end

  it("is only a device with credentials, when unknown ones are not allowed", function()
    local fleet = fleets.open { allow_unknown = false }
    assert.equal(403, status(fleet, "stranger"))
    assert.same({}, fleet:devices())
    assert.matches("the device 'stranger' is not allowed", support.take_log())
    assert(fleet:send("awaited", "go"))
    assert(fleet:set_credentials("plain", { unsigned = true }))
    assert(fleet:set_credentials("signed", { password = "pw" }))
    assert.same({ 403, 200, 407 }, { status(fleet, "awaited"), status(fleet, "plain"), status(fleet, "signed") })
    assert(fleet:remove_credentials "plain")
    assert.equal(403, status(fleet, "plain"))
  end)

  it("includes those that the server knows, when unsigned ones are allowed, and no others even on loopback", function()
    local fleet = fleets.open { allow_unsigned = true }
    assert(fleet:send("awaited", "go"))
    assert.same({ 403, 200 }, { status(fleet, "stranger"), status(fleet, "awaited") })
  end)

  it("is no stranger by default off loopback", function()
    local run = process.start { "unshare", "-rn", "sh", "-ec", [[
      trap 'kill $! 2>/dev/null || :' EXIT
      PATH=$PATH:/usr/sbin LD_PRELOAD= ip link set lo up
      for allow in "" --allow-unknown; do
        "$0" fleet --listen tcp://0.0.0.0 --db "$1/db" $allow 2>"$1/log$allow" &
        until grep -qs 'listening on http' "$1/log$allow"; do kill -0 $!; sleep 0.05; done
        "$0" m3da send tcp://127.0.0.1 --timeout 2 --id dev m v=1 2>"$1/said" && echo accepted ||
          LD_PRELOAD= tail -n 1 "$1/said"
        kill $!; wait $!
      done]], process.M2M, support.folder() }
    local code, out, err = run:wait(40)
    if err:find "^unshare:" then return pending "network namespaces are not allowed here" end
    assert.equal(0, code, err)
    assert.matches("^m2m: [^\n]*403[^\n]*\naccepted\n$", out)
  end)

  it("does not stop at the soft limit on open files", function()
    local server = process.start { "sh", "-c", [[ulimit -Sn 40
      exec "$0" fleet --listen tcp://127.0.0.1:0 --http 127.0.0.1:0 --db "$1/db"]], process.M2M, support.folder() }
    server:await("err", "listening on http")
    server.m3da = server.err:match "listening on (%S+)"
    for i = 1, 50 do assert.equal(200, status(server, "dev" .. i)) end
  end)

  it("stops at the limit on devices", function()
    local fleet = fleets.open { max_devices = 1 }
    assert.same({ 200, 403, 200 }, { status(fleet, "a"), status(fleet, "b"), status(fleet, "a") })
    support.fails("limit", fleet:send("b", "go"))
    assert(fleet:remove_device "a")
    assert.equal(200, status(fleet, "b"))
  end)

  it("includes a device with the common password, and a forger leaves no record", function()
    local fleet = fleets.open { credentials = { password = "common" } }
    fleets.device(fleet, "dev", nil, { password = "common" })
    fleets.report(fleet, "dev", "m", { v = 1 })
    assert.equal(407, status(fleet, "forger"))
    assert.equal(1, #fleet:devices())
  end)

  it("keeps a password only as its key, shows neither, and drops a connection when they change", function()
    local db = support.folder() .. "/fleet.db"
    local fleet = fleets.open { db = db }
    local _, peer = fleets.post(fleet, "dev", READING)
    assert(fleet:set_credentials("dev", { password = "hunter2", auth = "hmac-md5" }))
    peer:await_end()
    fleets.device(fleet, "dev", nil, { password = "hunter2", auth = "hmac-md5" })
    fleets.report(fleet, "dev", "m", { v = 2 })
    assert.same({ kind = "password", auth = "hmac-md5", cipher = "none" }, fleet:device "dev".security)
    local problem = support.fails("invalid", fleet:set_credentials("dev", { password = "hunter2", cipher = "rot13" }))
    support.fails("invalid", fleet:set_credentials("dev", { auth = "hmac-md5" }))
    local shown = json.encode(fleet:devices()) .. problem .. support.take_log()
    fleet:close()
    assert.is_nil((shown .. updates.read(db)):find "hunter2")
  end)

  it("provisions a device once, across a restart, until its key is reset", function()
    local db = support.folder() .. "/fleet.db"
    local fleet = fleets.open { db = db }
    assert(fleet:set_credentials("dev", { registration_password = "first" }))
    local device = fleets.device(fleet, "dev", nil, { registration_password = "first", max_backoff = 0.05 })
    fleets.report(fleet, "dev", "m", { v = 1 })
    fleet:close()
    fleet = fleets.open { db = db, listen = fleet.addresses }
    assert.equal("provisioned", fleet:device "dev".security.kind)
    assert(device:push("m", { v = 2 }) and device:flush(20))
    device:close()
    local twin = fleets.device(fleet, "dev", nil, { registration_password = "first" })
    support.eventually(function() return support.take_log():find "may not be provisioned" end)
    twin:close()
    assert(fleet:reset_key "dev")
    fleets.device(fleet, "dev", nil, { registration_password = "first" })
    fleets.report(fleet, "dev", "m", { v = 3 })
    assert.same({ 1, 2, 3 }, fleets.values(fleet, "dev", "m.v"))
  end)

  it("includes a device with a shortcut map, for as long as the server has that", function()
    local db, text = support.folder() .. "/fleet.db", "version 3\nmessage.path {\n1 boiler\n}\n"
    local fleet = fleets.open { db = db }
    local function shortened()
      local _, peer = fleets.post(fleet, "dev", {})
      peer:send_envelope { header = { id = "dev", smv = 3 }, messages = { { path = 1, body = { v = 1 } } } }
      return peer:take_envelope().header.status
    end
    assert.equal(3, fleet:add_shortcut_map(text))
    assert.equal(200, shortened())
    support.fails("conflict", fleet:add_shortcut_map "version 3")
    assert.matches(":2:", support.fails("invalid", fleet:add_shortcut_map "version 4\nwhat"))
    fleet:close()
    fleet = fleets.open { db = db }
    assert.same({ { version = 3, text = text } }, fleet:shortcut_maps())
    assert.equal(200, shortened())
    assert(fleet:remove_shortcut_map(3))
    assert.equal(451, shortened())
    assert.same({ 1, 1 }, fleets.values(fleet, "dev", "boiler.v"))
  end)
end)
