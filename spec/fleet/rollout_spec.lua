local Agent = require "spec.support.agent"
local Inbox = require "m2m.agent.update.receiver"
local Shelf = require "m2m.agent.update.installed"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local support = require "spec.support"
local updates = require "spec.support.updates"

describe("a fleet's updates", function()
  local signer, db, fleet

  local function restart()
    fleet:close()
    fleet = fleets.open { db = db, listen = fleet.addresses }
  end

  --- A device with an inbox and no trial. It has `parts`, `ready` and `uplink`.
  local function connect(id, address)
    local state, device = support.folder(), { parts = 0 }
    local inbox = Inbox.new(state, {
      key = signer.key, shelf = assert(Shelf.open(state, signer.key, "base")),
      on_ready = function(update) device.ready = update end,
    })
    local function part(args)
      device.parts = device.parts + 1
      return inbox:part(args)
    end
    local function install(args)
      if device.on_install then device.on_install() end
      return inbox:install(args)
    end
    local tree = m2m.tree { ["@sys.update.part"] = { command = part }, ["@sys.update.install"] = { command = install } }
    device.uplink = fleets.device(fleet, id, tree, { server = address, max_backoff = 0.05, durability = "memory" })
    return device
  end

  local function await(update, state, index)
    return fleets.eventually(function()
      local target = assert(fleet:update(update.id)).devices[index or 1]
      assert(target.state == state or target.state ~= "failed", target.reason)
      return target.state == state and target
    end)
  end

  before_each(function()
    signer, db = updates.signer(), support.folder() .. "/fleet.db"
    fleet = fleets.open { db = db, listen = { "tcp://127.0.0.1:0", "udp://127.0.0.1:0" } }
  end)

  it("are followed on a real agent to a rollback with its reason, and to a confirmation", function()
    assert(fleet:set_credentials("dev", { password = "pw" })) -- an agent takes updates only from a server that signs
    local script = ('assert(m3da.uplink(m2m.tree {}, { server = "%s", id = "dev", password = "pw" }))'):format(fleet.addresses[1])
    Agent.start(script, "--update-key", signer.key_file, "--trial", "1")
    local states = {}
    fleet:subscribe(function(event) states[#states + 1] = event.type == "update" and event.state or nil end)
    local function outcome(source)
      local update = assert(fleet:start_update(signer.sign(Agent.MODULES .. source, 2), { "dev" }))
      return support.eventually(function()
        local target = fleet:update(update.id).devices[1]
        return (target.reason or target.state == "confirmed") and target
      end, 30)
    end
    local bad = outcome "error 'a typo'"
    assert.equal("rolled_back", bad.state)
    assert.matches("a typo", bad.reason)
    states = {}
    assert.equal("confirmed", outcome(script).state)
    assert.same({ "queued", "sending", "trial", "confirmed" }, states)
    assert.same({}, fleet:commands "dev")
  end)

  it("wait for devices that are away, and resume over UDP after a restart", function()
    local script = updates.script(200000)
    local update = assert(fleet:start_update(signer.sign(script, 2, "boiler"), { "udp", "tcp", "udp", "never" }))
    assert.same({ 2, "boiler", 3 }, { update.version, update.name, #update.devices })
    restart()
    local by_udp = connect("udp", fleet.addresses[2])
    fleets.eventually(function() return by_udp.parts > 100 end)
    restart()
    assert(by_udp.uplink:push("m", { v = 1 }))
    await(update, "trial", 3)
    local by_tcp = connect "tcp"
    await(update, "trial", 2)
    assert.is_true(by_udp.ready.source == script and by_tcp.ready.source == script)
    assert.is_true(by_udp.parts < 280 and by_tcp.parts == 13)
    assert.equal("queued", fleet:update(update.id).devices[1].state)
  end)

  it("are known to be on trial though a restart hid the answer to the install", function()
    local update, device = assert(fleet:start_update(signer.sign("return", 2), { "dev" })), connect "dev"
    function device.on_install() fleet:close() end
    fleets.eventually(function() return device.ready end)
    restart()
    await(update, "trial")
  end)

  it("fail with the device's reason, or when a later one replaces them", function()
    local first = assert(fleet:start_update(signer.sign("return", 2), { "dev" }))
    local second = assert(fleet:start_update(updates.signer().sign("return", 3), { "dev" }))
    connect "dev"
    assert.matches("another key", await(second, "failed").reason)
    assert.matches("a later update", await(first, "failed").reason)
    local page, after = fleet:updates { limit = 1 }
    assert.same({ second.id, first.id }, { page[1].id, fleet:updates { after = after }[1].id })
  end)

  it("take turns, and a stalled one gives way", function()
    local ids = {}
    for i = 1, 64 do ids[i] = "mute" .. i end
    local update = assert(fleet:start_update(signer.sign("return", 2), { "dev", table.unpack(ids) }))
    for _, id in ipairs(ids) do fleets.post(fleet, id, {}) end
    connect "dev"
    support.eventually(function() return fleet:device "dev".connected end)
    assert.equal("queued", fleet:update(update.id).devices[1].state)
    support.advance(61)
    await(update, "trial")
  end)

  it("are refused unless they are a package for some devices", function()
    assert.matches("not signed", support.fails("invalid", fleet:start_update("print(1)", { "dev" })))
    support.fails("invalid", fleet:start_update(signer.sign("return", 2), {}))
    support.fails("invalid", fleet:start_update(signer.sign("return", 2), { "dev", 7 }))
    assert.same({ {}, {} }, { fleet:updates(), fleet:devices() })
  end)
end)
