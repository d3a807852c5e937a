local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local m2m = require "m2m"
local raw = require "spec.support.raw"
local support = require "spec.support"

for _, scheme in ipairs { "tcp", "udp" } do
  describe("a command whose sender says what it means, on " .. scheme, function()
    local fleet, api, tree, runs

    local function post(body)
      return http.call(api.address, "POST", "/api/v1/devices/d/commands", body)
    end

    --- The reason why the device's newest command failed, or else its state.
    local function last_outcome()
      return fleets.eventually(function()
        local command = fleet:commands("d", { limit = 1 })[1]
        return command.reason or command.state == "done" and "done"
      end)
    end

    local function outcome(body)
      assert.equal(201, (post(body)))
      return last_outcome()
    end

    local function set(key)
      assert.equal(200, (http.call(api.address, "POST", "/clients/d/data", { settings = { { key = key, value = 3 } } })))
      return last_outcome()
    end

    before_each(function()
      local command = { command = function(args) runs[#runs + 1] = args end }
      runs, fleet = {}, fleets.open { listen = { scheme .. "://127.0.0.1:0" } }
      tree = m2m.tree {
        ["boiler.purge"] = command, ["boiler.commands.drain"] = command, on = { value = true, writable = true },
        ["boiler.setpoint"] = { value = 60, writable = true },
      }
      api = http.serve(fleet)
      assert(fleet:set_credentials("d", { password = "pw" }))
      fleets.device(fleet, "d", tree, { password = "pw" })
      fleets.report(fleet, "d", "m", { v = 1 })
    end)

    it("is refused if the path is of the other kind", function()
      assert.equal("boiler.purge is a command", outcome { path = "boiler.purge", value = 3 })
      assert.equal("boiler.purge.x does not exist", outcome { path = "boiler.purge.x", value = 3 })
      assert.equal("boiler.purge.x does not exist", outcome { path = "boiler.purge.x", args = { a = 1 } })
      assert.equal("'boiler' is a branch", outcome { path = "boiler", args = { setpoint = 1 } })
      assert.equal("boiler.purge is a command", outcome '{"path": "boiler.purge", "value": null}')
      assert.equal("boiler.purge is a command", set "boiler.purge")
      assert.same({ {}, 60 }, { runs, tree:get "boiler.setpoint" })
    end)

    it("is carried out otherwise, as is one that does not say", function()
      assert.equal("done", outcome { path = "on", value = false })
      assert.equal("done", outcome { path = "boiler.setpoint", value = { 70 } })
      assert.equal("done", outcome { path = "boiler.purge", args = { zones = { 1 } } })
      assert.equal("done", outcome { path = "boiler", body = { purge = 3 } })
      assert.equal("done", set "boiler.commands.drain.litres")
      assert.same({ false, 70 }, { tree:get "on", tree:get "boiler.setpoint" })
      assert.same({ { zones = { 1 } }, { 3 }, { litres = 3 } }, runs)
    end)
  end)
end

describe("the forms of a command", function()
  it("are explained to a sender who mixes them up", function()
    local api = http.serve(fleets.open())
    local function refusal(body, expected)
      local status, answer = http.call(api.address, "POST", "/api/v1/devices/d/commands", body)
      assert.equal(expected or 400, status)
      return answer.error
    end
    assert.matches('"value": 25', refusal { path = "a.b", body = 25 }, 1, true)
    assert.matches("only one of", refusal { path = "a.b", value = false, body = { x = 1 } })
    assert.matches("must name the leaf", refusal { path = "", value = 1 })
    refusal({ path = "a.b", value = 1, key = "k" }, 201)
    assert.matches("is a write", refusal({ path = "a", args = { b = 1 }, key = "k" }, 409))
  end)

  it("share a packet with the header that tells them apart", function()
    local fleet, peer = fleets.open { listen = { "udp://127.0.0.1:0" } }, raw.udp()
    for n = 1, 128 do m2m.spawn(fleet.send, fleet, "d", "", { a = n % 2 }, { kind = "write" }) end
    support.idle()
    local m3da = require "m2m.m3da"
    local bytes = peer:ask(m3da.encode { header = { id = "d", pid = 0 }, payload = "" }, fleet.addresses[1])
    local reply = m3da.decode(bytes)
    assert.equal(("w"):rep(#reply.messages), reply.header.kinds)
    assert.is_true(#bytes > 1100 and #bytes <= 1200)
  end)
end)
