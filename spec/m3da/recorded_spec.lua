-- Each of our ends takes a recorded peer's place, with that peer's nonces and keys as its randomness.

local Outbox = require "m2m.uplink.outbox"
local Secrets = require "m2m.uplink.secrets"
local body = require "m2m.m3da.wire.body"
local bysant = require "m2m.bysant"
local data = require "spec.support.data"
local envelope = require "m2m.m3da.wire.envelope"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local random = require "m2m.loop.random"
local raw = require "spec.support.raw"
local suite = require "m2m.m3da.security.suite"
local support = require "spec.support"

local exchanges, LIMITS = data.vectors "m3da-exchanges.jsonl", envelope.limits {}

local function given(value) return type(value) == "string" and value or nil end
local function bytes_of(value) return given(value) and data.unhex(value) end

--- Opens each packet, under whichever of the nonces and passwords seen so far fits it.
local function analyse(exchange)
  local nonces, packets = { bytes_of(exchange.initial_nonce_device) }, {}
  for i, packet in ipairs(exchange.packets) do
    local outer = assert(envelope.parse(data.unhex(packet.hex), LIMITS))
    local inner = outer
    if outer.footer.mac then
      local password = packet.from == "device" and given(exchange.device_side_password) or exchange.password
      local chosen = suite.new { password = password, auth = exchange.auth, cipher = given(exchange.cipher) }
      for _, nonce in ipairs(nonces) do
        if suite.verify(chosen, exchange[packet.from .. "_id"], outer.payload, nonce, outer.footer.mac) then
          inner = assert(envelope.parse(suite.decrypt(chosen, nonce, outer.payload), LIMITS))
        end
      end
      assert(inner ~= outer, "a recorded MAC does not verify")
    end
    nonces[#nonces + 1] = inner.header.nonce
    packets[i] = { from = packet.from, bytes = data.unhex(packet.hex), outer = outer, inner = inner }
  end
  return packets
end

--- Makes our end draw what the recorded one drew.
local function replay_randomness(exchange, packets, side)
  local draws, seen, real = {}, {}, random.bytes
  for _, packet in ipairs(packets) do
    local drawn = packet.inner.header.nonce or packet.outer.header.autoreg_salt
    if packet.from == side and drawn and not seen[drawn] then draws[#draws + 1], seen[drawn] = drawn, true end
    if side == "server" and packet.from == side and packet.outer.footer.autoreg_mac then
      draws[#draws + 1] = suite.md5(exchange.password)
    end
  end
  support.after_test(function() random.bytes = real end)
  function random.bytes(count)
    if count == 66 then return (("\0"):rep(66) .. bytes_of(exchange["ecdh_private_" .. side])):sub(-66) end
    return count == 16 and table.remove(draws, 1) or real(count)
  end
end

local function credentials_of(exchange, password)
  local registration = given(exchange.registration_password)
  return {
    password = not registration and given(password) or nil, registration_password = registration,
    auth = given(password) and given(exchange.auth), cipher = given(password) and given(exchange.cipher),
  }
end

local function describe_items(messages, responses)
  local items = {}
  for _, message in ipairs(messages) do
    items[#items + 1] = ("%s %d %s"):format(message.path, message.ticket, data.describe(message.body))
  end
  for _, response in ipairs(responses) do
    items[#items + 1] = ("%d %d %s"):format(response.ticket, response.status, response.data)
  end
  return items
end

--- What a side sent, in the form that a script gets it.
local function expected_items(sent)
  local pieces = {}
  for i, item in ipairs(sent) do
    local ticket, text = math.tointeger(item.ticket), item.response and data.untag(item.data)
    pieces[i] = item.response
      and envelope.encode_response {
        ticket = ticket, status = math.tointeger(item.status), data = text ~= bysant.null and text or nil,
      }
      or envelope.encode_message { path = item.path, ticket = ticket, body = data.untag(item.body) }
  end
  local opened = { header = {}, footer = {}, payload = table.concat(pieces) }
  assert(not body.read(opened, LIMITS))
  return describe_items(opened.messages, opened.responses)
end

local function take_outer(peer)
  return peer:take(function(buffer) return envelope.parse(buffer, LIMITS) end)
end

local function as_server(exchange)
  local packets, messages, responses = analyse(exchange), {}, {}
  local entry = credentials_of(exchange, exchange.password)
  local server = assert(m3da.listen("tcp://127.0.0.1:0", {
    credentials = { [exchange.device_id] = next(entry) and entry or { unsigned = true } }, server_id = exchange.server_id,
    on_message = function(message) messages[#messages + 1] = message end,
  }))
  function server.settings.on_response(_, response) responses[#responses + 1] = response end
  server.store:set_nonce(exchange.device_id, "nonce", bytes_of(exchange.initial_nonce_server))
  replay_randomness(exchange, packets, "server")
  local device = raw.connect(server.address)
  for _, packet in ipairs(packets) do
    if packet.from == "device" then
      device:send(packet.bytes)
    else
      local ours, theirs = take_outer(device), packet.outer
      assert.same({ theirs.header, (next(theirs.footer)) }, { ours.header, (next(ours.footer)) })
    end
  end
  support.run_for(0.1)
  assert.same(expected_items(exchange.device_sent), describe_items(messages, responses))
  assert.equal(exchange.name:find "^wrong%-password" ~= nil, device.ended == true)
end

local function as_device(exchange)
  local packets, messages, responses, listener = analyse(exchange), {}, {}, raw.listen()
  local outbox = assert(Outbox.open("default", true, {}))
  if given(exchange.initial_nonce_device) then Secrets.new(outbox):set("nonce", bytes_of(exchange.initial_nonce_device)) end
  outbox:close()
  local password = given(exchange.initial_nonce_device) and (given(exchange.device_side_password) or exchange.password)
  local options = credentials_of(exchange, password)
  options.server, options.id = listener.address, exchange.device_id
  options.server_id = given(exchange.device_side_server_id) or exchange.server_id
  replay_randomness(exchange, packets, "device")
  local uplink = assert(require("m2m.uplink").open(require "m2m.m3da.device", m2m.tree(), options, function(opened)
    table.move(opened.messages, 1, #opened.messages, #messages + 1, messages)
    table.move(opened.responses, 1, #opened.responses, #responses + 1, responses)
    return true
  end))
  local server = listener.accept()
  for i, packet in ipairs(packets) do
    if packet.from == "server" then
      server:send(packet.bytes)
    else
      -- Where the recorded device spoke of its own accord, ours is given a reason to.
      if i > 1 and server:is_silent() then uplink:push("p", {}) end
      local ours = take_outer(server)
      assert.same({ packet.outer.header.challenge, (next(packet.outer.footer)) }, { ours.header.challenge, (next(ours.footer)) })
    end
  end
  support.run_for(0.1)
  assert.same(expected_items(exchange.server_sent), describe_items(messages, responses))
  local results = type(exchange.device_result) == "table" and exchange.device_result or { "200" }
  local current = uplink:sender().session.carrier.current
  assert.equal(results[#results] == "200", current ~= nil and current.session.answered)
end

describe("recorded traffic of Mihini and the Java server", function()
  if not exchanges then return it("is replayed", function() pending "the vectors are absent" end) end
  for _, exchange in ipairs(exchanges) do
    it(exchange.name .. ", as the server", function() as_server(exchange) end)
    it(exchange.name .. ", as the device", function() as_device(exchange) end)
  end
end)
