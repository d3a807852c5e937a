local Provisioning = require "m2m.m3da.security.provisioning"
local clock = require "m2m.test.clock"
local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local loop = require "m2m.loop"
local m2m = require "m2m"
local support = require "spec.support"
local updates = require "spec.support.updates"

local function replace(owner, name, fn)
  local real = owner[name]
  owner[name] = function(...) return fn(real, ...) end
  support.after_test(function() owner[name] = real end)
end

describe("a fleet's long work", function()
  local fleet, slices

  before_each(function()
    fleet, slices = fleets.open(), 0
    fleets.report(fleet, "d", "m", { v = 1 })
    -- A history with no end, each slice of which takes 3 ms.
    replace(fleet.store.history, "summarize", function(_, _, _, after)
      slices = slices + 1
      clock.jump(0.003)
      return {}, after
    end)
  end)

  local function ask(count)
    local api, clients = http.serve(fleet), {}
    for i = 1, count do
      clients[i] = http.connect(api.address)
      clients[i]:send("GET", "/api/v1/devices/d/history?path=m.v&buckets=10")
    end
    support.eventually(function() return api.counts.requests == count end)
    return clients, api
  end

  it("ends when its client leaves", function()
    local clients, api = ask(20)
    for _, client in ipairs(clients) do client.stream:close() end
    support.eventually(function() return api.server.count == 0 end, 3)
    local before = slices
    for _ = 1, 50 do loop.turn(false) end
    assert.equal(before, slices)
  end)

  it("takes one slice of a turn of the loop, however many clients wait", function()
    ask(20)
    local before = slices
    for _ = 1, 10 do loop.turn(false) end
    assert.is_true(slices > before and slices <= before + 10)
  end)

  it("still gives a quick answer to a client that has closed its sending half", function()
    local client = http.connect(http.serve(fleet).address)
    client:send("GET", "/api/v1/devices")
    client.stream.handle:shutdown()
    assert.equal(200, (client:response()))
  end)
end)

describe("a large update", function()
  it("adds its devices in slices, and has all of them from its first commit", function()
    local fleet, ids, seen = fleets.open(), {}, {}
    for i = 1, 2500 do ids[i] = "d" .. i end
    local starting = m2m.spawn(fleet.start_update, fleet, updates.signer().sign("return", 2), ids)
    while not starting.outcome.results do
      local update = fleet:update(1)
      assert.equal(2500, update and #update.devices or 2500)
      seen[fleet.store.devices:count()] = true
      loop.turn(true)
    end
    assert.same({ true, true, 2500 }, { seen[1000], seen[2000], #starting:join().devices })
  end)

  it("queues its parts in slices", function()
    local fleet, turn, parts, most, is_installed = fleets.open(), 0, {}, 0, false
    replace(loop, "turn", function(real, ...)
      turn = turn + 1
      return real(...)
    end)
    replace(fleet.store.commands, "add", function(real, ...)
      clock.jump(0.001)
      parts[turn] = (parts[turn] or 0) + 1
      most = math.max(most, parts[turn])
      return real(...)
    end)
    fleets.device(fleet, "d", m2m.tree {
      ["@sys.update.part"] = { command = function(args) return tostring(args.offset + #args.data) end },
      ["@sys.update.install"] = { command = function() is_installed = true end },
    }, { durability = "memory" })
    assert(fleet:start_update(updates.signer().sign(updates.script(400000), 2), { "d" }))
    support.eventually(function() return is_installed end)
    assert.is_true(most <= 4, most)
  end)
end)

describe("devices that are provisioned at once", function()
  it("go four to a turn of the loop, so that others are served between them", function()
    local fleet = fleets.open { credentials = { registration_password = "secret" } }
    local turn, steps, most, uplinks = 0, {}, 0, {}
    replace(loop, "turn", function(real, ...)
      turn = turn + 1
      return real(...)
    end)
    replace(Provisioning, "as_server", function(real, self, outer)
      if self.their_salt and not self.scalar then steps[turn] = (steps[turn] or 0) + 1 end
      most = math.max(most, steps[turn] or 0)
      return real(self, outer)
    end)
    for i = 1, 16 do
      uplinks[i] = fleets.device(fleet, "d" .. i, m2m.tree {}, { registration_password = "secret" })
      assert(uplinks[i]:push("m", { v = i }))
    end
    for _, uplink in ipairs(uplinks) do assert(uplink:flush(20)) end
    assert.is_true(most >= 1 and most <= 4, most)
  end)
end)
