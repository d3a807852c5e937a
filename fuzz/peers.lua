-- What peers' requests do once they are parsed: to a tree by each protocol, to a broker, and to its client.

local Device = require "m2m.marathon.device"
local Router = require "m2m.mmp.router"
local Session = require "m2m.mmp.session"
local Tree = require "m2m.tree"
local body = require "m2m.m3da.body"
local codec = require "m2m.m3da.codec"
local commands = require "m2m.m3da.commands"
local envelope = require "m2m.m3da.envelope"
local fleet_values = require "m2m.fleet.values"
local marathon = require "m2m.marathon.frame"
local mmp = require "m2m.mmp.packet"
local samples = require "fuzz.samples"
local support = require "fuzz.support"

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
  if body.read(opened, LIMITS) then return end
  local columns = support.explained(fleet_values.of(opened.messages, 0))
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
  { run = check_broker, seeds = { CONVERSATION, table.unpack(samples.mmp) }, options = { 0, 3 } },
  { run = check_client, seeds = samples.mmp },
}
