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

  it("are sent again with the same ticket until received, to a device that uses batch", function()
    local function poll(count) return fleets.post(fleet, "dev", {}, string.pack(">c8I4", "an epoch", count)).messages end
    assert(fleet:send("dev", "a"))
    local ticket = poll(1)[1].ticket
    restart()
    local command = assert(fleet:send("dev", "b"))
    local messages = poll(2)
    assert.same({ ticket, "a", "b" }, { messages[1].ticket, messages[1].path, messages[2].path })
    assert.matches("may have run", assert(fleet:cancel(command.id)).reason)
    assert.same({ messages[1] }, poll(3))
  end)

  it("are sent once to a device that has never used batch, across a restart too", function()
    local command = assert(fleet:send("dev", "@sys.commands.Reboot", { 30 }, { ttl = 60 }))
    assert.equal(1, #fleets.post(fleet, "dev", {}).messages)
    assert.same({}, fleets.post(fleet, "dev", {}).messages)
    restart()
    assert.same({}, fleets.post(fleet, "dev", {}).messages)
    assert.equal("sent", fleet:command(command.id).state)
    support.advance(62)
    assert.matches("it may have run", ended(command).reason)
  end)

  it("go again to such a device if it says that it has not taken them", function()
    assert(fleet:send("dev", "a"))
    local reply, peer = fleets.post(fleet, "dev", {})
    peer:send_envelope { header = { status = 503 }, payload = "" }
    support.idle()
    assert.same(reply.messages, fleets.post(fleet, "dev", {}).messages)
  end)

  it("keep a status of the device's own in the reason", function()
    local command = assert(fleet:send("dev", "go"))
    local reply, peer = fleets.post(fleet, "dev", {})
    peer:send_envelope { responses = { { ticket = reply.messages[1].ticket, status = 7, data = "jammed" } } }
    assert.equal("status 7: jammed", ended(command).reason)
  end)

  it("take no Response that is meant for one made after the backup, whatever the clock says", function()
    local backup = support.folder() .. "/backup.db"
    local queued = assert(fleet:send("dev", "before"))
    assert(fleet.store.database.file.reader:run(("VACUUM INTO '%s'"):format(backup)))
    assert(fleet:send("dev", "valve", { open = false }))
    local lost = fleets.post(fleet, "dev", {}).messages
    fleet:close()
    support.set_wall(1800000000)
    fleet = fleets.open { db = backup }
    local new = assert(fleet:send("dev", "valve", { open = false }))
    local peer = require("spec.support.raw").connect(fleet.addresses[1])
    peer:send_envelope { header = { id = "dev" }, responses = {
      { ticket = lost[1].ticket, status = 0 }, { ticket = lost[2].ticket, status = 0 },
    } }
    local messages = peer:take_envelope().messages
    assert.same({ "done", "sent" }, { fleet:command(queued.id).state, fleet:command(new.id).state })
    assert.same({ 1, "valve" }, { #messages, messages[1].path })
    assert.not_equal(lost[2].ticket, messages[1].ticket)
  end)

  it("leave, and are listed, in the order that they were made", function()
    for n = 1, 20 do m2m.spawn(fleet.send, fleet, "dev", "a", { n = n }) end
    local sent, listed, after = {}, {}, nil
    for i, message in ipairs(fleets.post(fleet, "dev", {}).messages) do sent[i] = message.body.n end
    repeat
      local page
      page, after = fleet:commands("dev", { limit = 7, after = after })
      for _, command in ipairs(page) do table.insert(listed, 1, command.body.n) end
    until not after
    assert.same({ support.range(1, 20), support.range(1, 20) }, { sent, listed })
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

  it("can be cancelled until they end, and a late Response still counts", function()
    local first, second = assert(fleet:send("dev", "a")), assert(fleet:send("dev", "b"))
    assert.equal("cancelled", assert(fleet:cancel(first.id)).reason)
    local reply, peer = fleets.post(fleet, "dev", {})
    assert.same({ 1, "b" }, { #reply.messages, reply.messages[1].path })
    assert.equal("cancelled after it had left; it may have run", assert(fleet:cancel(second.id)).reason)
    support.fails("conflict", fleet:cancel(second.id))
    peer:send_envelope { responses = { { ticket = reply.messages[1].ticket, status = 0 } } }
    peer:take_envelope()
    assert.equal("done", fleet:command(second.id).state)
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
