local Agent = require "spec.support.agent"
local clock = require "m2m.loop.clock"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local support = require "spec.support"
local updates = require "spec.support.updates"

local DAY = 86400

local function pass(seconds)
  support.set_wall(clock.wall())
  support.advance(seconds)
end

describe("the outcome of a fleet's update", function()
  local signer, db, fleet, status, questions, uplink

  --- A device that takes any update, and never tells an outcome unasked.
  local function connect()
    local function figure(name)
      return { type = type(status[name]) == "string" and "string" or "i64", get = function()
        questions = questions + (name == "state" and 1 or 0)
        return status[name]
      end }
    end
    local function part(args)
      if status.installed >= 2 then return nil, "version 2 is not newer than 2" end
      return tostring(args.offset + #args.data)
    end
    local function install()
      status.version, status.state = 2, "trial"
      return "version 2 is on trial"
    end
    if uplink then uplink:close() end
    uplink = fleets.device(fleet, "dev", m2m.tree {
      ["@sys.update.part"] = { command = part }, ["@sys.update.install"] = { command = install },
      ["@sys.update.version"] = figure "version", ["@sys.update.state"] = figure "state",
      ["@sys.update.reason"] = figure "reason", ["@sys.update.installed"] = figure "installed",
    }, { durability = "memory", max_backoff = 0.05 })
  end

  local function start(...)
    return assert(fleet:start_update(signer.sign("return", 2), { "dev", ... })).id
  end

  local function await(id, state, index)
    return fleets.eventually(function()
      local target = fleet:update(id).devices[index or 1]
      return target.state == state and target
    end)
  end

  local function on_trial()
    local id = start()
    connect()
    await(id, "trial")
    return id
  end

  local function restart()
    fleet:close()
    fleet = fleets.open { db = db }
  end

  local function become(state, version, installed, reason)
    status = { state = state, version = version, installed = installed, reason = reason or "" }
  end

  before_each(function()
    signer, db, questions, uplink = updates.signer(), support.folder() .. "/fleet.db", 0, nil
    fleet = fleets.open { db = db }
    become("none", 0, 0)
  end)

  it("is asked for when the device comes back, also after a restart, and then no more", function()
    local id = on_trial()
    assert.equal(0, questions)
    become("confirmed", 2, 2)
    restart()
    connect()
    assert.is_nil(await(id, "confirmed").reason)
    connect()
    assert(uplink:push("m", { v = 1 }) and uplink:flush(5))
    support.advance(3601)
    support.idle()
    assert.same({ 1, {} }, { questions, fleet:commands "dev" })
  end)

  it("is asked for on a connection that lasts", function()
    local id = on_trial()
    become("rolled_back", 2, 0, "a typo")
    support.advance(121)
    assert.equal("a typo", await(id, "rolled_back").reason)
  end)

  it("is a rollback if the device was restored to before it", function()
    local id = on_trial()
    become("confirmed", 1, 1)
    connect()
    assert.matches("no record of it, and runs version 1", await(id, "rolled_back").reason)
  end)

  it("is corrected by an operator's ReadNode, if the device was restored after confirming it", function()
    local id = on_trial()
    become("confirmed", 2, 2)
    connect()
    await(id, "confirmed")
    become("none", 0, 0)
    assert(fleet:send("dev", "@sys.commands.ReadNode", { ["1"] = "@sys.update" }))
    await(id, "rolled_back")
  end)

  it("is not taken from an earlier outcome that comes late", function()
    local id = on_trial()
    assert(uplink:push("@sys.update", { state = "confirmed", version = 1, installed = 1 }) and uplink:flush(5))
    assert.equal("trial", fleet:update(id).devices[1].state)
  end)

  it("is learnt by a server that was restored to before it left, but not lent to a second attempt", function()
    local id = start()
    become("confirmed", 2, 2)
    restart()
    connect()
    await(id, "confirmed")
    uplink:close()
    id = start()
    restart()
    connect()
    assert.matches("not newer", await(id, "failed").reason)
  end)

  it("is a failure after 30 days, which a late answer corrects", function()
    local id = start "never"
    connect()
    await(id, "trial")
    uplink:close()
    pass(29 * DAY)
    pass(2 * 3600)
    assert.equal("queued", fleet:update(id).devices[2].state)
    pass(DAY)
    pass(3601)
    assert.matches("did not come within 30 days", await(id, "failed", 2).reason)
    assert.matches("may have installed", await(id, "failed").reason)
    become("confirmed", 2, 2)
    restart()
    connect()
    await(id, "confirmed")
  end)

  it("is not a failure because the clock was years ahead for a while", function()
    local id, now = start(), clock.wall()
    support.set_wall(now + 3650 * DAY)
    support.advance(3601)
    support.set_wall(now + 3601)
    for _ = 1, 3 do support.advance(3601) end
    assert.equal("queued", fleet:update(id).devices[1].state)
  end)

  it("comes from a real agent whose outbox is full", function()
    assert(fleet:set_credentials("dev", { password = "pw" }))
    local script = ([[
      local uplink = assert(m3da.uplink(m2m.tree {}, { server = "%s", id = "dev", password = "pw", max_outbox = 65536,
        policies = { held = { period = 86400 } } }))
      for _, size in ipairs { 1000, 1 } do
        while uplink:push("m", { v = ("x"):rep(size) }, { policy = "held" }) do end
      end]]):format(fleet.addresses[1])
    Agent.start(script, "--update-key", signer.key_file, "--trial", "1")
    local id = assert(fleet:start_update(signer.sign(Agent.MODULES .. script, 2), { "dev" })).id
    support.eventually(function() return fleet:update(id).devices[1].state == "confirmed" end)
    -- It came unasked: each answer to a question has a reason too.
    assert.equal(#fleets.values(fleet, "dev", "@sys.update.reason") + 1, #fleets.values(fleet, "dev", "@sys.update.state"))
  end)
end)
