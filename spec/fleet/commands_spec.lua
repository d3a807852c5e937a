local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local support = require "spec.support"

describe("a fleet's commands", function()
  local fleet, db

  local function restart()
    fleet:close()
    fleet = fleets.open { db = db }
  end

  local function ended(command)
    return fleets.eventually(function()
      local now = assert(fleet:command(command.id))
      return now.state ~= "queued" and now.state ~= "sent" and now
    end)
  end

  before_each(function()
    support.set_wall(1800000000) -- a device takes a time before 2025 for a clock that is not set
    db = support.folder() .. "/fleet.db"
    fleet = fleets.open { db = db }
  end)

  it("wait across a restart for a device that has never come, run in order, and show how they ended", function()
    local write = assert(fleet:send("dev", "boiler", { setpoint = 70 }))
    local wrong = assert(fleet:send("dev", "boiler", { setpoint = 700 }))
    local read = assert(fleet:send("dev", "boiler.tell"))
    assert.same({ "queued", 3 }, { write.state, fleet:device "dev".commands_waiting })
    restart()
    local states = {}
    fleet:subscribe(function(event)
      if event.type == "command" and event.command.id == write.id then states[#states + 1] = event.command.state end
    end)
    local tree = m2m.tree { ["boiler.setpoint"] = { value = 60, writable = true, max = 90 } }
    tree:define("boiler.tell", { command = function() return "at " .. tree:get "boiler.setpoint" end })
    fleets.device(fleet, "dev", tree)
    assert.equal("at 70", ended(read).result)
    assert.matches("90", ended(wrong).reason)
    assert.same({ "sent", "done" }, states)
    assert.same({ wrong.id }, { fleet:commands("dev", { state = "failed" })[1].id })
    local page, after = fleet:commands("dev", { limit = 2 })
    assert.same({ read.id, wrong.id }, { page[1].id, page[2].id })
    assert.same({ { fleet:command(write.id) } }, { fleet:commands("dev", { after = after }) })
  end)

  it("reach a device that is connected and silent", function()
    fleets.device(fleet, "dev", m2m.tree { go = { command = function() return "gone" end } })
    fleets.report(fleet, "dev", "m", { v = 1 })
    assert.equal("gone", ended(assert(fleet:send("dev", "go"))).result)
  end)

  it("are sent again with the same ticket until received, and no ticket is used twice", function()
    assert(fleet:send("dev", "a"))
    local ticket = fleets.post(fleet, "dev", {}).messages[1].ticket
    restart()
    assert(fleet:send("dev", "b"))
    local messages = fleets.post(fleet, "dev", {}).messages
    assert.same({ ticket, ticket + 1 }, { messages[1].ticket, messages[2].ticket })
    assert(fleet:remove_device "dev")
    restart()
    assert(fleet:send("dev", "c"))
    assert.equal(ticket + 2, fleets.post(fleet, "dev", {}).messages[1].ticket)
  end)

  it("run though they repeat one that was made after the backup that is now restored", function()
    local runs, backup = 0, support.folder() .. "/backup.db"
    local tree = m2m.tree { go = { command = function() runs = runs + 1 end } }
    fleets.device(fleet, "dev", tree, { max_backoff = 0.05 })
    fleets.report(fleet, "dev", "m", { v = 1 })
    assert(fleet.store.database.file.reader:run(("VACUUM INTO '%s'"):format(backup)))
    for expected = 1, 2 do
      local id = assert(fleet:send("dev", "go")).id
      fleets.eventually(function() return fleet:command(id).state == "done" end)
      assert.equal(expected, runs)
      fleet:close()
      support.advance(5)
      fleet = fleets.open { db = backup, listen = fleet.addresses }
    end
  end)

  it("expire unsent, or unanswered, and a late Response still counts", function()
    local away, mute = assert(fleet:send("away", "go", {}, { ttl = 60 })), assert(fleet:send("mute", "go", {}, { ttl = 60 }))
    local reply, peer = fleets.post(fleet, "mute", {})
    support.advance(62)
    assert.same({}, fleets.post(fleet, "away", {}).messages)
    assert.same({ "expired", "the device did not come in time" }, { ended(away).state, ended(away).reason })
    assert.matches("it may have run", ended(mute).reason)
    local response = { ticket = reply.messages[1].ticket, status = 0, data = "ok" }
    peer:send_envelope { header = { id = "mute" }, responses = { response } }
    peer:take_envelope()
    assert.same({ "done", "ok" }, { ended(mute).state, ended(mute).result })
  end)

  it("have a long result cut between characters, so that it stays text", function()
    local command = assert(fleet:send("dev", "go"))
    local reply, peer = fleets.post(fleet, "dev", {})
    peer:send_envelope { responses = { { ticket = reply.messages[1].ticket, status = 0, data = ("€"):rep(30000) } } }
    peer:take_envelope()
    assert.is_true(ended(command).result == ("€"):rep(21844) .. "...")
  end)

  it("take no Response from another device", function()
    local command = assert(fleet:send("dev", "go"))
    local ticket = fleets.post(fleet, "dev", {}).messages[1].ticket
    local _, peer = fleets.post(fleet, "other", {})
    peer:send_envelope { header = { id = "other" }, responses = { { ticket = ticket, status = 0 } } }
    peer:take_envelope()
    assert.equal("sent", fleet:command(command.id).state)
  end)

  it("can be cancelled until they leave", function()
    local first, second = assert(fleet:send("dev", "a")), assert(fleet:send("dev", "b"))
    assert.equal("cancelled", assert(fleet:cancel(first.id)).reason)
    local messages = fleets.post(fleet, "dev", {}).messages
    assert.same({ 1, "b" }, { #messages, messages[1].path })
    support.fails("conflict", fleet:cancel(second.id))
    support.fails("not_found", fleet:cancel(99))
  end)

  it("are made once for one key", function()
    local command = assert(fleet:send("dev", "a", { 1 }, { key = "k" }))
    restart()
    assert.same(command, fleet:send("dev", "a", { 1 }, { key = "k", ttl = 5 }))
    support.fails("conflict", fleet:send("dev", "b", { 1 }, { key = "k" }))
    support.fails("conflict", fleet:send("dev", "a", { 2 }, { key = "k" }))
    assert.same(fleet:send("dev", "a", nil, { key = "bare" }), fleet:send("dev", "a", {}, { key = "bare" }))
    assert.not_equal(command.id, fleet:send("other", "a", {}, { key = "k" }).id)
  end)

  it("have limits on their size, on how many wait, and on how many that have ended are kept", function()
    support.fails("limit", fleet:send("dev", "a", { v = ("x"):rep(300000) }))
    support.fails("invalid", fleet:send("dev", "a b"))
    support.fails("invalid", fleet:send("dev", "a", { [""] = 1 }))
    support.fails("invalid", fleet:send("dev", "a", {}, { ttl = 0 }))
    support.fails("not_found", fleet:device "dev")
    for _ = 1, 1024 do m2m.spawn(fleet.send, fleet, "dev", "a", {}, { ttl = 60 }) end
    support.fails("limit", fleet:send("dev", "a"))
    support.advance(62)
    fleets.eventually(function() return fleet:device "dev".commands_waiting == 0 end)
    for _ = 1, 2 do assert(fleet:send("dev", "a")) end
    local newest, after = fleet:commands("dev", { limit = 1000 })
    assert.same({ 1000, 2 }, { #newest, #fleet:commands("dev", { after = after }) })
  end)
end)
