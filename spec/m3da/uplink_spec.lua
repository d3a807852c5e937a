local bysant = require "m2m.bysant"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("an uplink", function()
  local listener, uplink, server, tree, calls

  local function open(options)
    options = options or {}
    options.server, options.id = listener.address, "dev"
    uplink = assert(m3da.uplink(tree, options))
  end

  --- Replies as our own server does, repeating `batch`.
  local function reply(request, status, messages)
    server:send_envelope { header = { status = status or 200, batch = request.header.batch }, messages = messages }
  end

  --- Replies as other servers do.
  local function reply_plainly(messages)
    server:send_envelope { header = { status = 200 }, messages = messages }
  end

  local function numbers_in(request)
    local numbers = {}
    for _, message in ipairs(request.messages) do
      local column = message.body.n
      if type(column) == "table" and column.class then column = require("m2m.m3da.wire.vectors").expand(column, 1000) end
      for _, n in ipairs(type(column) == "table" and column or { column }) do numbers[#numbers + 1] = n end
    end
    return numbers
  end

  local function push(...)
    for _, n in ipairs { ... } do assert(uplink:push("p", { n = n })) end
  end

  local function first_request()
    server = listener.accept()
    return server:take_envelope()
  end

  before_each(function()
    listener, calls = raw.listen(), {}
    tree = m2m.tree {
      ["b.setpoint"] = { type = "f32", value = 60, writable = true, max = 90 },
      ["b.mode"] = { value = "auto", writable = true }, ["b.serial"] = "fixed",
      ["b.purge"] = { command = function(args, caller)
        calls[#calls + 1] = { args, caller }
        if args.wait then m2m.sleep(args.wait) end
        if args.refuse then return nil, "too hot" end
        return args.result
      end },
    }
  end)

  it("warns when records that were stored under one id will leave under another", function()
    local function warnings(id, pushes)
      local named <close> = assert(m3da.uplink(tree, { server = listener.address, id = id, name = "shared" }))
      if pushes then assert(named:push("p", { n = 1 })) end
      return support.take_log()
    end
    assert.equal("", warnings "a" .. warnings("b", true) .. warnings "b")
    assert.matches("outbox 'shared' has 1 records of 'b', which will now leave as those of 'c'", warnings "c")
    assert.equal("", warnings "b")
    assert.equal(1, select(2, (warnings("c", true) .. warnings "c"):gsub("will now leave", "")))
  end)

  it("sends what is pushed, with its id, a batch and a timestamp, and keeps it until 200", function()
    open()
    local body = { n = 1 }
    assert(uplink:push("boiler", body))
    assert(uplink:push("boiler", { timestamp = 5 }))
    local request = first_request()
    assert.same({ "dev", 12, { n = 1 } }, { request.header.id, #request.header.batch, body })
    assert.near(os.time(), request.messages[1].body.timestamp, 5)
    assert.same({ path = "boiler", ticket = 0, body = { timestamp = 5 } }, request.messages[2])
    support.fails("timeout", uplink:flush(0.01))
    reply(request)
    assert.is_true(uplink:flush())
    assert.same({ connected = true, queued = 0, held = 0, bytes = 0, accepted = 2, set_aside = 0, dropped = 0, refused = 0 },
      uplink:stats())
    assert.is_true(server:is_silent())
  end)

  it("sends the same batch again after 500, a broken link, silence and a restart", function()
    open()
    push(1, 2)
    local first = first_request()
    push(3)
    reply(first, 500)
    assert.same(first, server:take_envelope())
    server:close()
    assert.same(first, first_request())
    support.advance(61)
    assert.same(first, first_request())
    uplink:close()
    open()
    assert.same(first, first_request())
    reply(first)
    local second = server:take_envelope()
    assert.same({ 3 }, numbers_in(second))
    assert.not_equal(first.header.batch:sub(1, 8), second.header.batch:sub(1, 8))
  end)

  it("starts while its server is down, and delivers in order when that returns", function()
    listener.close()
    open { max_backoff = 0.05 }
    for n = 1, 2500 do push(n) end
    assert.matches("connection refused", support.fails("timeout", uplink:flush(0.1)))
    local got = {}
    assert(m3da.listen(listener.address, { on_message = function(m) got[#got + 1] = m.body.n == #got + 1 or nil end }))
    assert.is_true(uplink:flush(10))
    assert.equal(2500, #got)
    assert.equal(1, select(2, support.take_log():gsub("will try again", "")))
  end)

  it("applies writes and commands, and answers their tickets", function()
    open()
    reply(first_request(), 200, {
      { path = "b", ticket = 1, body = { setpoint = { 72.5 }, mode = "eco" } },
      { path = "b.purge", ticket = 2, body = { seconds = 5, ["1"] = "a", [2] = "b", result = "done" } },
      { path = "b", ticket = 3, body = { ["purge.seconds"] = 6 } },
      { path = "b.purge", ticket = 0 },
    })
    local answer = server:take_envelope()
    assert.equal(200, answer.header.status)
    assert.same({ { ticket = 1, status = 0 }, { ticket = 2, status = 0, data = "done" }, { ticket = 3, status = 0 } },
      answer.responses)
    assert.same({ 72.5, "eco" }, { tree:get "b.setpoint", tree:get "b.mode" })
    local caller = { protocol = "m3da", peer = listener.address, authenticated = false }
    assert.same({ { { "a", "b", seconds = 5, result = "done" }, caller }, { { seconds = 6 }, caller }, { {}, caller } }, calls)
  end)

  it("answers what it refuses with the reason, and applies none of a bad write", function()
    open()
    reply(first_request(), 200, {
      { path = "b", ticket = 1, body = { mode = "eco", setpoint = 91 } },
      { path = "b", ticket = 2, body = { serial = "x" } }, { path = "no such", ticket = 3, body = { x = 1 } },
      { path = "b.purge", ticket = 4, body = { refuse = true } }, { path = "b", ticket = 5, body = { mode = bysant.null } },
    })
    local reasons = { "must be at most 90", "is read%-only", "does not exist", "too hot", "cannot hold" }
    local responses = server:take_envelope().responses
    for ticket, reason in ipairs(reasons) do
      assert.same({ ticket, -1 }, { responses[ticket].ticket, responses[ticket].status })
      assert.matches(reason, responses[ticket].data)
    end
    assert.equal("auto", tree:get "b.mode")
  end)

  it("gives a command the same arguments, however it is addressed", function()
    open()
    local args = { o = { x = 1 } }
    reply(first_request(), 200, {
      { path = "b.purge", body = args }, { path = "b", body = { purge = args } }, { path = "", body = { b = { purge = args } } },
    })
    server:take_envelope()
    assert.same({ args, args, args }, { calls[1][1], calls[2][1], calls[3][1] })
  end)

  it("makes writes in order, even where a handler waits", function()
    local written = {}
    tree:define("b.a", { value = 0, writable = true, set = function(value)
      m2m.sleep(value == 1 and 0.03 or 0)
      written[#written + 1] = value
    end })
    open()
    reply(first_request(), 200, {
      { path = "b", body = { a = 1, mode = "first" } }, { path = "b", body = { a = 2 } },
      { path = "b", body = { mode = "last" } },
    })
    support.eventually(function() return written[2] end)
    assert.same({ { 1, 2 }, "last" }, { written, tree:get "b.mode" })
  end)

  it("finds a size of batch that a stricter server takes, without backing off", function()
    listener.close()
    local count = 0
    assert(m3da.listen(listener.address, { max_size = 2000, on_message = function() count = count + 1 end }))
    open()
    for n = 1, 3000 do push(n) end
    for _ = 1, 60 do
      support.advance(0.5)
      if uplink:flush(0.02) then break end
    end
    assert.same({ 3000, 0 }, { count, uplink:stats().set_aside })
  end)

  it("answers a command that comes again without running it again, across a restart too", function()
    local function deliver(request, ...)
      reply(request, 200, { ... })
      return server:take_envelope()
    end
    local command = { path = "b.purge", ticket = 5, body = { result = "done", a = 1, b = 2 } }
    local done = { ticket = 5, status = 0, data = "done" }
    open()
    local answer = deliver(first_request(), command, command)
    assert.same({ done }, answer.responses)
    reply(answer)
    assert(uplink:flush())
    uplink:close()
    open()
    answer = deliver(first_request(), command)
    assert.same({ { done }, 1 }, { answer.responses, #calls })
    deliver(answer, { path = "b.purge", ticket = 5 }, { path = "b.purge" }, { path = "b.purge" })
    assert.equal(4, #calls)
  end)

  it("says of a command that a restart interrupted that it was", function()
    local command = { path = "b.purge", ticket = 5, body = { wait = 1000 } }
    open()
    reply(first_request(), 200, { command })
    server:take_envelope()
    uplink:close()
    open()
    local request = first_request()
    assert.matches("interrupted by a restart", request.responses[1].data)
    reply(request, 200, { command })
    assert.same({ request.responses, 1 }, { server:take_envelope().responses, #calls })
  end)

  it("runs none of the 1,024 commands that can wait again, when all of them come again", function()
    local commands = {}
    for ticket = 1, 1024 do commands[ticket] = { path = "b.purge", ticket = ticket } end
    open()
    reply(first_request(), 200, commands)
    reply(server:take_envelope(), 200, commands)
    server:take_envelope()
    assert.equal(1024, #calls)
  end)

  it("answers ReadNode with a Message for each branch, then the Response", function()
    tree:define("b.pump.on", true)
    tree:define("@sys.config.id", "x")
    open()
    reply(first_request(), 200, {
      { path = "@sys.commands.ReadNode", ticket = 1, body = { "b", ["2"] = "config.id" } },
      { path = "@sys.commands.ReadNode", ticket = 2, body = { "nowhere" } },
    })
    local answer = server:take_envelope()
    assert.same({
      { path = "@sys.config", ticket = 0, body = { id = "x" } },
      { path = "b", ticket = 0, body = { setpoint = 60, mode = "auto", serial = "fixed" } },
      { path = "b.pump", ticket = 0, body = { on = true } },
    }, answer.messages)
    assert.same({ { ticket = 1, status = 0 }, { ticket = 2, status = -1, data = "nowhere does not exist" } }, answer.responses)
  end)

  it("answers ReadNode of a mount whose table holds itself", function()
    local cycle = { ok = 1, [true] = print }
    cycle.again, cycle.and_again = cycle, cycle
    tree:mount("m", { get = function() return cycle end })
    open()
    reply(first_request(), 200, { { path = "@sys.commands.ReadNode", ticket = 1, body = { "m" } } })
    assert.same({ { path = "m", ticket = 0, body = { ok = 1 } } }, server:take_envelope().messages)
  end)

  it("matches no Response to the wrong message, when one is never answered and tickets wrap", function()
    local outcomes = {}
    local function ask(name)
      uplink:push("p", {}, { on_response = function(result, message) outcomes[name] = result or message end })
    end
    open()
    uplink.commands.ticket = 0
    ask "never"
    uplink.commands.ticket = 0x7ffffffe
    ask "last"
    ask "wrapped"
    local request, tickets = first_request(), {}
    for i, message in ipairs(request.messages) do tickets[i] = message.ticket end
    assert.same({ 1, 0x7fffffff, 2 }, tickets)
    server:send_envelope { header = { status = 200, batch = request.header.batch }, responses = {
      { ticket = 2, status = -1, data = "no" }, { ticket = 0x7fffffff, status = 0 }, { ticket = 3, status = 0 },
    } }
    assert.equal(200, server:take_envelope().header.status)
    assert.same({ last = true, wrapped = "no" }, outcomes)
    for i = 1, 1022 do ask(i) end
    assert.equal("the server never answered", outcomes.never)
  end)

  it("polls at its period, and waits long after 403", function()
    open { poll = 100 }
    reply(first_request())
    support.idle()
    support.advance(99)
    assert.is_true(server:is_silent())
    support.advance(1)
    reply(server:take_envelope(), 403)
    support.idle()
    support.advance(29)
    assert.is_true(server:is_silent())
    assert.matches("403: this device is not allowed", uplink:stats().last_error)
  end)

  it("drops a server that sends a byte a minute, and keeps its data", function()
    open { timeout = 150 }
    push(1)
    local request = first_request()
    for byte in ("\x60\x84\x07"):gmatch "." do
      server:send(byte)
      support.idle()
      support.advance(60)
    end
    assert.is_true(server:await_end())
    assert.same(request, first_request())
  end)

  it("keeps timers and local requests on time while its server's name takes 20 s to resolve", function()
    local resolve, ticks = require "m2m.net.resolve", 0
    local lookup = resolve.lookup
    support.after_test(function() resolve.lookup = lookup end)
    function resolve.lookup(_, done) m2m.after(20, function() done(nil, { { family = "inet", addr = "127.0.0.1" } }) end) end
    local panel = assert(require("m2m.marathon").serve(tree, { listen = "udp://127.0.0.1:0" }))
    local _ <close> = m2m.every(1, function() ticks = ticks + 1 end)
    uplink = assert(m3da.uplink(tree, { server = listener.address:gsub("127.0.0.1", "slow"), id = "dev" }))
    for second = 1, 20 do
      support.advance(1.001)
      assert.same({ second, "{1.1:A:1:1:0:Bo:True}" }, { ticks, raw.udp():ask("{1.1:R:1:1:0}", panel.address) })
    end
    support.advance(1)
    assert.equal("dev", first_request().header.id)
  end)

  it("spreads and slows its retries, within the cap, with 199 others at a server that hangs up", function()
    support.freeze()
    local times = {}
    for i = 1, 200 do
      times["d" .. i] = {}
      assert(m3da.uplink(tree, { server = listener.address, id = "d" .. i, durability = "memory", max_backoff = 8 }))
    end
    local start = m2m.now()
    for _ = 1, 180 do
      support.advance(0.25)
      support.idle()
      while listener.waiting[1] do
        server = listener.accept()
        table.insert(times[server:take_envelope().header.id], m2m.now() - start)
        server:close()
      end
    end
    local crowd = {}
    for _, own in pairs(times) do
      for i = 2, #own do assert.is_true(own[i] - own[i - 1] <= 8.75 and (i < 8 or own[i] - own[i - 1] >= 3.5)) end
      assert.is_true(#own >= 9)
      crowd[own[9] // 1] = (crowd[own[9] // 1] or 0) + 1
    end
    for _, count in pairs(crowd) do assert.is_true(count < 70) end
  end)

  it("replies without waiting for a handler, whose Response follows", function()
    open()
    reply(first_request(), 200, { { path = "b.purge", ticket = 7, body = { wait = 20 } } })
    assert.same({ header = { id = "dev", status = 200 }, footer = {}, messages = {}, responses = {} },
      server:take_envelope())
    support.advance(20)
    assert.same({ { ticket = 7, status = 0 } }, server:take_envelope().responses)
  end)

  it("drops an envelope with another batch whole, and polls after a knock, once a second", function()
    open()
    local poll = first_request()
    reply({ header = { batch = "123456789012" } }, 200, { { path = "b.purge" } })
    reply(poll)
    server:send_envelope {}
    assert.is_true(server:is_silent())
    support.advance(1)
    local again = server:take_envelope()
    assert.same({ {}, nil, {} }, { again.messages, again.header.status, calls })
    assert.not_equal(poll.header.batch, again.header.batch)
  end)

  it("never takes another server's answer to a reply for the acceptance of later data", function()
    open()
    first_request()
    reply_plainly { { path = "b.purge" } }
    assert.equal(200, server:take_envelope().header.status)
    push(1)
    assert.is_true(server:is_silent())
    reply_plainly()
    assert.same({ 1 }, numbers_in(server:take_envelope()))
    assert.equal(1, uplink:stats().queued)
    reply_plainly()
    assert.is_true(uplink:flush())
  end)

  it("starts afresh on a new connection if no such answer comes", function()
    open()
    first_request()
    reply_plainly { { path = "b.purge" } }
    server:take_envelope()
    push(1)
    support.advance(1.5)
    assert.is_true(server:await_end())
    assert.same({ 1 }, numbers_in(first_request()))
  end)

  it("answers a request that crosses its own, and does not take it for the reply", function()
    open()
    push(1)
    first_request()
    server:send_envelope { messages = { { path = "b", body = { mode = "eco" } } } }
    assert.equal(200, server:take_envelope().header.status)
    assert.same({ 1, "eco" }, { uplink:stats().queued, tree:get "b.mode" })
  end)

  it("finds the record that gets 400, sets it aside, and delivers the others", function()
    open()
    push(1, 2, 3, 4, 5, 6, 7)
    local flushing, accepted, request = m2m.spawn(uplink.flush, uplink), {}, first_request()
    while true do
      local numbers = numbers_in(request)
      local bad = table.concat(numbers):find "3"
      if not bad then table.move(numbers, 1, #numbers, #accepted + 1, accepted) end
      reply(request, bad and 400 or 200)
      if accepted[#accepted] == 7 then break end
      request = server:take_envelope()
    end
    support.fails("refused", flushing:join())
    assert.same({ { 1, 2, 4, 5, 6, 7 }, 1 }, { accepted, uplink:stats().set_aside })
  end)

  it("keeps everything, and slows down, when even a poll gets 400", function()
    open()
    push(1)
    local first = first_request()
    reply(first, 400)
    reply(server:take_envelope(), 400)
    support.idle()
    support.advance(29)
    assert.is_true(server:is_silent())
    support.advance(31)
    assert.same(first, server:take_envelope())
  end)

  it("hangs up on bad bytes, and answers a bad payload with 400", function()
    open()
    local poll = first_request()
    server:send_envelope { header = { status = 200, batch = poll.header.batch }, payload = "\x58" }
    assert.equal(400, server:take_envelope().header.status)
    server:send "HTTP/1.1 400 Bad Request"
    assert.is_true(server:await_end())
    assert.matches("not an M3DA envelope at byte %d+", uplink:stats().last_error)
  end)

  it("states a low max_size until that is heard, and gives 400 to a server that ignores it", function()
    open { max_size = 100 }
    local poll = first_request()
    reply(poll)
    push(1)
    local request = server:take_envelope()
    assert.same({ 100 }, { poll.header.max_size, request.header.max_size })
    reply(request, 200, { { path = "b.purge", body = { ("x"):rep(5000) } } })
    assert.same({ 400, true }, { server:take_envelope().header.status, server:await_end() })
  end)

  it("refuses what it cannot store, with the cause", function()
    open()
    support.raises("bad path 'a b'", function() uplink:push("a b", {}) end)
    support.raises("body.x: a function cannot be encoded", function() uplink:push("a", { x = print }) end)
    support.raises("both stand for 'a.b'", function() uplink:push("a", { a = { b = 1 }, ["a.b"] = 2 }) end)
    support.raises("a key of 'body' is empty", function() uplink:push("a", { ["."] = 1 }) end)
    support.raises("is over 1024 bytes", function() uplink:push("a", { [("k"):rep(1025)] = 1 }) end)
    support.raises("uplink:flush: call it with a colon", function() uplink.flush() end)
    support.raises("'id' must be", function() m3da.uplink(tree, { server = listener.address }) end)
    support.fails("too_large", uplink:push("a", { x = ("x"):rep(5 << 20) }))
    support.fails("locked", m3da.uplink(tree, { server = listener.address, id = "other" }))
    uplink:close()
    support.fails("closed", uplink:push("a", {}))
  end)
end)
