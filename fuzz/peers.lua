-- What peers' requests do once they are parsed: to a tree by each protocol, to a broker and its client,
-- and to both ends of a tree on the bus.

local Device = require "m2m.marathon.server.requests"
local Owner = require "m2m.loop.owner"
local Router = require "m2m.mmp.broker.router"
local Session = require "m2m.mmp.client.session"
local Tree = require "m2m.tree"
local body = require "m2m.m3da.wire.body"
local bus = require "m2m.mmp"
local clock = require "m2m.loop.clock"
local codec = require "m2m.m3da.wire.codec"
local commands = require "m2m.uplink.actions"
local envelope = require "m2m.m3da.wire.envelope"
local fleet_values = require "m2m.fleet.ingest.values"
local jobs = require "m2m.loop.jobs"
local loop = require "m2m.loop"
local marathon = require "m2m.marathon.wire.frame"
local mmp = require "m2m.mmp.wire.packet"
local paths = require "m2m.tree.path"
local samples = require "fuzz.samples"
local sleep = require("m2m.loop.timers").sleep
local spawn = require "m2m.loop.spawn"
local receipts = require "m2m.m3da.server.receipts"
local refused = require "m2m.m3da.server.refused"
local support = require "fuzz.support"
local types = require "m2m.tree.types"

local same = support.same

local LIMITS = envelope.limits { max_values = 500, max_size = 2000 }
local CALLER = { protocol = "fuzz", peer = "peer", authenticated = false }

local function nothing() end

local function new_tree()
  return Tree.new {
    ["a.level"] = { type = "f32", value = 60, min = 30, max = 90, writable = true },
    ["a.flags[1]"] = { value = false, writable = true },
    ["a.fixed"] = { value = 7 },
    ["a.run"] = { command = function(args) return args[1] end },
    ["name"] = { value = "", writable = true },
  }
end

local function check_rights_and_ranges(tree)
  local values = tree:get "a"
  assert(values.fixed == 7 and values.level >= 30 and values.level <= 90)
  assert(type(tree:get "a.flags[1]") == "boolean" and type(tree:get "name") == "string")
end

local function check_messages(payload)
  local opened = { header = {}, footer = {}, payload = payload }
  local is_ours = #payload % 2 == 0
  if body.read(opened, LIMITS, is_ours) then
    local rows, reason = refused.find(opened, LIMITS, false)
    assert(not rows or #rows % 4 == 0 and #reason <= 200)
    return
  end
  assert(#receipts.digest(opened.messages) == 12)
  local columns = support.explained(fleet_values.of(opened.messages, 0, not is_ours))
  for _, found in ipairs(fleet_values.one_by_one(columns or {})) do
    assert(type(found.path) == "string" and found.time >= 0 and found.value ~= nil)
  end
  local tree = new_tree()
  for _, message in ipairs(opened.messages) do
    support.explained(commands.apply(tree, message, CALLER, function(path, reported)
      return assert(envelope.encode_message { path = path, body = reported })
    end))
  end
  check_rights_and_ranges(tree)
end

local MODBUS_MAP = require("m2m.modbus.map").load("fuzz", {
  ["a.level"] = { holding = 0, type = "f32" }, ["a.fixed"] = { holding = 2 }, ["a.flags[1]"] = { holding = 3, bit = 2 },
  name = { holding = 4, type = "string", length = 2 },
})

local function check_modbus(request)
  if #request < 1 or #request > 253 then return end
  local tree = new_tree()
  local device = require("m2m.modbus.server.device").new(tree, 1, MODBUS_MAP)
  local answer = device:answer_at_once(request) or device:answer(request, CALLER)
  assert(require("m2m.modbus.wire.pdu").fits(answer, request))
  check_rights_and_ranges(tree)
  for _, framing in ipairs { "tcp", "rtu" } do
    local covered = 0
    require "m2m.cli.decode.modbus"(request, { framing = framing }, function(part)
      assert(part.offset == covered and type(part.meaning) == "string")
      covered = covered + #part.bytes
    end)
    assert(covered == #request)
  end
  local frame = require("m2m.core").modbus.build_rtu(1, request)
  require "m2m.cli.decode.modbus"(frame .. frame .. require("m2m.core").modbus.build_rtu(1, answer), {}, nothing)
end

local function check_text(bytes)
  local tree, path, text = new_tree(), bytes:match "^([^=]*)=?(.*)$"
  support.coded(tree:set_text(path, text, CALLER))
  support.coded(tree:get(path, CALLER))
  check_rights_and_ranges(tree)
end

local EXCHANGE = { [100] = "a.level", [101] = "a.flags[1]", [102] = "a.fixed", [103] = "name" }

local function check_device(bytes)
  local tree, answers = new_tree(), {}
  local device = Device.new(tree, { exchange = EXCHANGE })
  local transport = { name_of = tostring, send = function(_, answer) answers[#answers + 1] = answer end }
  device.exchange:attach()
  device:serve(bytes, "peer", transport, 0)
  if answers[1] then same(assert(marathon.decode(answers[1])).tns, marathon.decode(bytes).tns) end
  device:serve("{1.1:R:1:1:100:101:102:103:1:2}", "peer", transport, 0)
  same(#assert(marathon.decode(answers[#answers])).fields, 18)
  check_rights_and_ranges(tree)
end

local function packet(kind, argument, ...)
  return mmp.encode { type = kind, argument = argument, payloads = { ... } }
end

--- Whatever is written to it must be one valid packet.
local function new_sink(reader)
  local framer = require("m2m.core").mmp.framer(reader)
  return {
    backlog = function() return 0 end, close = nothing,
    write = function(_, bytes)
      framer:feed(bytes)
      assert(framer:next() and framer:next() == nil, "we sent an invalid packet")
    end,
  }
end

local INIT = packet("INIT", "INIT", "", "1", "host", "name")

--- The bytes come from two clients in turn, of which one has joined.
local function check_broker(bytes, options)
  local router = Router.new()
  local peers = { [0] = router:join(new_sink "client", 0), router:join(new_sink "client", 0) }
  router:receive(peers[0], INIT, 0)
  local turn = 0
  for piece in bytes:gmatch "[^\xff]*\xff?" do
    router:receive(peers[options >> turn % 8 & 1], piece, turn)
    router:tick(turn)
    turn = turn + 1
  end
  for _, peer in pairs(peers) do router:leave(peer, turn) end
  router:tick(turn + 1000)
  same({ router.directory.count, router:deadline() }, { 0 })
end

local function check_client(bytes)
  local listener = { on_accept = nothing, on_refusal = function(_, ...) support.coded(nil, ...) end, on_send = nothing }
  local session, outcomes = Session.new(new_sink "broker", listener, INIT, 0, 2), 0
  local outcome = { resolve = function(_, ...)
    support.coded(...)
    outcomes = outcomes + 1
  end }
  session:send(packet("SEND", "DIRECT", "9", "1", "host", "name", "get"), "9", outcome, 0)
  session:query(packet("QUERY", "CLIENT_INFO", "", "host", ""), { resolve = function() outcomes = outcomes + 10 end }, 0)
  session:receive(bytes, 0)
  session:abandon("closed", "closed")
  same(outcomes, 11)
end

local now = 0
loop.hosted = true

function clock.now() return now end

--- Runs `fn(client, say)` on a bus in memory, where "us" is the client and "peer" gives what it hears to `hear`.
--- Afterwards no timer may be left.
local function on_bus(hear, fn)
  local router, id = Router.new(), 0
  local function plug(on_data)
    local peer = router:join({
      backlog = function() return 0 end, close = nothing, write = function(_, bytes) jobs.defer(on_data, bytes) end,
    }, now)
    return function(bytes) router:receive(peer, bytes, now) end
  end
  local transport = { carries_datagrams = false }
  Owner.set_default(Owner.new { transports = { tcp = transport } })
  function transport.connect()
    local receiver
    local write = plug(function(bytes) return receiver and receiver:on_data(bytes) end)
    return {
      start = function(_, given) receiver = given end, close = function() receiver = nil end,
      write = function(_, bytes) write(bytes) end,
    }
  end
  local write
  local function answer(heard, outcome) write(packet("APPLICATION", outcome, heard.payloads[1])) end
  write = plug(function(bytes) hear(mmp.decode(bytes), answer) end)
  write(packet("INIT", "INIT", "", "1", "host", "peer"))

  --- Takes payloads with bars between, and gives whether they make a valid message.
  local function say(line)
    local parts = { tostring(id), "1", "host", "us" }
    for payload in line:gmatch "[^|]*" do parts[#parts + 1] = payload end
    local bytes = parts[5] ~= "" and mmp.encode { type = "SEND", argument = "DIRECT", payloads = parts }
    if bytes then write(bytes) end
    id = id + 1
    return bytes
  end

  spawn(function()
    local client <close> = assert(bus.connect(nil, { name = "us", host = "host" }))
    fn(client, say)
  end)
  local deadline = now + 600
  while loop.turn(false) do
    if not jobs.waiting() then now = now + 0.5 end
    router:tick(now)
    assert(now < deadline, "it never comes to rest")
  end
end

--- Each line is a request. The options say how the values that come back are answered, if at all.
local function check_exposure(bytes, options)
  local tree, open, level = new_tree(), 0, nil
  tree:define("a.slow", { type = "u8", writable = true, set = function() sleep(0.5) end, get = function() sleep(1) return 1 end })
  local store = {}
  tree:mount("m", {
    get = function(path) return path == "" and store or store[path] end, set = function(path, value) store[path] = value end,
  })
  on_bus(function(heard, answer)
    assert(heard.type ~= "INVALID")
    if heard.type == "APPLICATION" then open = open - 1 end
    if heard.type ~= "SEND" then return end
    local endpoint, path, text = table.unpack(heard.payloads, 5)
    assert(tree:find(path) and #heard.payloads == ({ value = 7, leaf = 9 })[endpoint])
    if endpoint == "value" and path == "a.level" then level = text end
    if options % 11 > 0 then answer(heard, options % 11) end
  end, function(client, say)
    local _ <close> = bus.expose(tree, client)
    for line in bytes:sub(1, 5000):gmatch "[^\n]+" do
      if open < 20 and say(line) then open = open + 1 end
    end
    for _ = 1, 24 do sleep(open > 0 and 0.5 or 0) end
    same(open, 0)
    -- A watcher that was there for each write has heard the last value last.
    local watched = tree.watchers.by_path
    if level and (watched[""] or watched.a or watched["a.level"]) and not bytes:find "set.*watch" then
      same(level, types.named.f32.format(tree:get "a.level"))
    end
    check_rights_and_ranges(tree)
  end)
  same(tree.watchers.by_path, {})
end

--- Each line is what the other program sends at the next request: a message, or a number for its outcome, which ends
--- its turn. 0 gives no outcome.
local function check_mount(bytes)
  local tree, lines, send = Tree.new(), bytes:sub(1, 5000):gmatch "[^\n]+", nil
  on_bus(function(heard, answer)
    assert(heard.type ~= "INVALID")
    if heard.type ~= "SEND" then return end
    for line in lines do
      local outcome = line:find "^%d%d?$" and tonumber(line) % 11
      if outcome then return outcome > 0 and answer(heard, outcome) end
      send(line)
    end
    answer(heard, "SUCCESS")
  end, function(client, say)
    local _ <close> = bus.mount(tree, "m", client, "peer")
    send = say
    local _ <close> = tree:watch("m.a", function(value, path)
      assert(types.of(value) and paths.below("m.a", path) and paths.is_valid(path:sub(3)))
    end)
    support.coded(tree:set_text("m.a.level", "1.5", CALLER))
    support.coded(tree:get "m")
    support.coded(tree:get "m.a.level")
    support.coded(tree:set("m.a.level", true))
    support.coded(tree:call("m.a.run", { 1 }))
    sleep(6)
  end)
end

local function messages(...)
  return envelope.parse(codec.encode { header = {}, messages = { ... } }, LIMITS).payload
end

local CONVERSATION = packet("INIT", "INIT", "", "2", "host", "other")
  .. packet("SEND", "DIRECT", "9", "1", "host", "name", "get", "a") .. packet("APPLICATION", "SUCCESS", "1")

return support.target {
  { run = check_messages, seeds = {
    messages { path = "a", body = { level = 45.5, flags = { ["[1]"] = true }, ["run.1"] = "x" } },
    messages({ path = "a.run", body = { 1, 2 } }, { path = "", body = { name = "n", a = { fixed = 1 } } }),
    messages { path = "@sys.commands.ReadNode", body = { "a", { "name", "a.flags" } } },
    messages { path = "a", body = { timestamp = { 1000, 1060.5, -1 }, level = { 31, 32, "x" } } },
  } },
  { run = check_text, seeds = { "a.level=8,95E+1", "a.level=90.01", "a.flags[1]=True", "a.fixed=1", "name=é", "a.run=" } },
  { run = check_device, seeds = {
    "{1.1:R:7:2:100:89,5:101:True:102:1:103:a%3Ab}", "{1.0:R:7:2:15:2000:16:3:17:1000}", table.unpack(samples.marathon),
  } },
  { run = check_modbus, seeds = {
    "\3\0\0\0\6", "\6\0\3\0\4", "\16\0\0\0\2\4\x42\x48\0\0", "\22\0\3\xff\0\0\4", "\15\0\0\0\1\1\1", "\43\14\1\0",
  } },
  { run = check_broker, seeds = { CONVERSATION, table.unpack(samples.mmp) }, options = { 0, 3 } },
  { run = check_client, seeds = samples.mmp },
  { run = check_exposure, options = { 0, 1, 2 }, seeds = {
    "watch|\nget|a\nset|a.level|45.5\nset|a.slow|2\nwatching|\ndescribe|",
    "watch|m\nset|m.x[1]|007\nget|m\ndescribe|m.x[1]\nunwatch|m\ncall|a.run|1|x|n\nset|a.fixed|1",
  } },
  { run = check_mount, seeds = {
    "1\nvalue|a.level|1\n1\nleaf|a.level|f32|rw|m\n1\nvalue|a.level|nan\n1\nvalue|a[1]|x\nvalue|a|true\n10\n6\n9",
    "5\n0\nleaf|a.level|u8|r\nvalue|a.level|300\n3\nvalue|@sys.x|1\n2\nvalue|a..b|1\n1",
  } },
}
