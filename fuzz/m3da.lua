-- M3DA's envelopes: as users decode them, as a server takes them through shortcuts and security,
-- and as `m2m decode` explains them.

local Guard = require "m2m.m3da.security.guard"
local Intake = require "m2m.m3da.server.intake"
local Provisioning = require "m2m.m3da.security.provisioning"
local ServerEnd = require "m2m.m3da.server.stack"
local Store = require "m2m.m3da.server.memory_store"
local bysant = require "m2m.bysant"
local codec = require "m2m.m3da.wire.codec"
local envelope = require "m2m.m3da.wire.envelope"
local json = require "m2m.base.json"
local samples = require "fuzz.samples"
local marks = require "m2m.m3da.wire.marks"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local suite = require "m2m.m3da.security.suite"
local support = require "fuzz.support"

local DATAGRAMS, SEALED = 4, 8
local NONCE = ("n"):rep(suite.NONCE_SIZE)

-- So that an input can know every nonce and salt, and does the same at each run.
require("m2m.loop.random").bytes = function(count) return ("n"):rep(count) end

local LIMITS = envelope.limits { max_values = 500, max_size = 2000 }
local WHOLE = envelope.limits { max_values = LIMITS.max_values, max_size = envelope.largest(LIMITS) }
local MAPS = shortcuts.load_all("fuzz", {
  version = 1, envelope = { "id", "status", "nonce", "pid" }, paths = { "boiler" },
  keys = { "t", "timestamp" },
})
local CREDENTIALS = {
  { password = "secret" }, { password = "secret", auth = "hmac-md5", cipher = "aes-ctr-256" },
  { registration_password = "secret" },
}

local function wrap(header, body, path)
  header.pid = 0
  return codec.encode { header = header, messages = { { path = path or "a..b", ticket = 3, body = body } } }
end

local COLUMNS = {
  timestamp = bysant.object(4, { 60, 1000, { 1, -1, 0 } }), t = bysant.object(3, { 0.1, 215, { 1, -2 } }),
}
local ENVELOPES = {
  wrap({ id = "d", nonce = NONCE }, { a = { b = { 1 }, ["[2]"] = 2.5, [3] = "x" }, ["c..d"] = { true, {} } }),
  codec.encode {
    header = { id = "d", pid = 0, nonce = NONCE, batch = "12345678\0\0\0\1", max_size = 64 },
    messages = { { path = "boiler", body = COLUMNS } },
  },
  wrap({ smv = 1, "d", [3] = NONCE }, { 21.5, 1000 }, 1),
  wrap({ id = "d", nonce = NONCE }, { n = 1 }) .. codec.encode {
    header = { id = "d", pid = 2, status = 200, nonce = NONCE },
    responses = { { ticket = 1, status = 0, data = "done" } },
  },
  wrap({ id = "d" }, {}) .. codec.encode { header = { id = "d", challenge = "hmac-sha1", nonce = NONCE } },
  codec.encode { header = { id = "d", pid = 0 }, payload = NONCE, footer = { mac = NONCE } },
  codec.encode { header = { id = "d", pid = 0, autoreg_salt = NONCE } }
    .. codec.encode { header = { pid = 2 }, payload = "x", footer = { autoreg_mac = NONCE } },
}
-- Right in all but its MAC.
local CIPHERTEXT = suite.encrypt(suite.new(CREDENTIALS[1]), NONCE, ENVELOPES[1])
ENVELOPES[#ENVELOPES + 1] = envelope.wrap({ id = "d", pid = 0 }, CIPHERTEXT, { mac = NONCE })

local function check_codec(bytes)
  local opened = support.coded(codec.decode(bytes))
  if not opened then return end
  local encoded = codec.encode(opened)
  local again, position = assert(codec.decode(encoded))
  support.same(position, #encoded + 1)
  -- A body that came as a list leaves as a map, and a missing payload as an empty one.
  for _, message in ipairs(opened.messages or {}) do bysant.map(message.body) end
  for _, message in ipairs(again.messages or {}) do bysant.map(message.body) end
  opened.payload = opened.payload or again.payload and ""
  support.same(again, opened)
end

--- Chance would never get past a MAC, so an input can be signed as a device would sign it.
local function seal(bytes, chosen, pid)
  local payload = suite.encrypt(chosen, NONCE, bytes)
  return envelope.wrap({ id = "d", pid = pid }, payload, { mac = suite.mac(chosen, "d", payload, NONCE) })
end

local function new_server(credentials, is_datagram, on_message)
  local store = Store.new()
  store:set_nonce("d", "nonce", NONCE)
  return ServerEnd.new({
    store = store, intake = Intake.new(store, { on_message = on_message }), limits = LIMITS, maps = MAPS,
    credentials = credentials and { d = credentials }, server_id = "s", on_response = function() end,
  }, "peer", is_datagram, function() end)
end

local function check_server(bytes, options)
  local credentials = CREDENTIALS[options % 4]
  local chosen = options & SEALED ~= 0 and credentials and suite.new(credentials)
  local server = new_server(credentials, options & DATAGRAMS ~= 0, function(message, caller)
    assert(not credentials or chosen and caller.authenticated, "an unsigned message got in")
    json.encode(message)
  end)
  for turn = 0, 3 do
    local outer, position = support.coded(envelope.parse(bytes, LIMITS, true))
    local packet = outer and bytes:sub(1, position - 1) or bytes
    if chosen then
      packet = seal(packet, chosen, 2 * turn)
      outer = envelope.parse(packet, LIMITS, true)
    end
    if not outer then return end
    local answer, hang_up = server:handle(outer, packet)
    if type(answer) == "table" then answer = server:release(answer, true, 0) end
    if answer then assert(codec.decode(answer)) end
    if hang_up or type(position) == "string" then return end
    bytes = bytes:sub(position)
  end
end

local function check_device(bytes, options)
  local outer = envelope.parse(bytes, LIMITS, true)
  if not outer then return end
  shortcuts.expand_envelope(outer, MAPS)
  local guard = Guard.new({
    device = "d", server = "s", limits = LIMITS, maps = MAPS, load = function() return NONCE end,
    save = function() end,
  }, suite.new(CREDENTIALS[options % 2 + 1]))
  guard:seal { header = {}, payload = "" }
  assert(not guard:open(outer).opened, "an unsigned envelope got in")
  local provisioning = Provisioning.new { password = "secret", device = "d", server = "s", limits = LIMITS }
  provisioning.their_salt = outer.header.autoreg_salt and NONCE -- spares the slow drawing of a point
  assert(provisioning:as_device(outer).hang_up)
end

local function check_marks(bytes)
  local map, keys = marks.unpack(bytes, NONCE)
  if not map then return end
  support.same(marks.unpack(marks.pack(map, NONCE), NONCE), map)
  local merged = marks.merge(marks.merge("", map, keys), map, keys)
  assert(#select(2, marks.unpack(merged)) == math.min(#keys, marks.KEPT))
  assert(marks.unpack(marks.cut(merged, #bytes // 2)))
end

local function read_envelopes(pieces)
  local decoder, found = envelope.decoder(LIMITS), {}
  for _, piece in ipairs(pieces) do
    decoder:feed(piece)
    for object in decoder.next, decoder do
      found[#found + 1] = { support.explained(envelope.unwrap(object)) }
    end
  end
  return { found, { decoder:finish() } }
end

local function check_stream(bytes, _, cuts)
  local first = support.cut_anywhere(bytes, cuts, read_envelopes)[1][1]
  support.same(first and first[1], (envelope.parse(bytes, WHOLE)))
end

local function explainer(format)
  local explain = require("m2m.cli.decode." .. format)
  return function(bytes, options)
    local args = { password = options & 1 == 1 and "secret" or nil, server_id = "s" }
    explain(bytes, args, function(part)
      assert(math.type(part.offset) == "integer" and type(part.bytes) == "string" and part.meaning ~= "")
    end)
  end
end

return support.target {
  { run = check_codec, seeds = ENVELOPES },
  { run = check_server, seeds = ENVELOPES,
    options = { 0, 1, 3, DATAGRAMS, SEALED | 1, SEALED | DATAGRAMS | 2 } },
  { run = check_device, seeds = ENVELOPES },
  { run = check_marks, seeds = { marks.pack { ["1"] = "abc", ["run.12"] = "" } } },
  { run = check_stream, seeds = ENVELOPES },
  { run = explainer "m3da", seeds = ENVELOPES, options = { 0, 1 } },
  { run = explainer "bysant", seeds = samples.bysant },
  { run = explainer "marathon", seeds = samples.marathon },
  { run = explainer "mmp", seeds = samples.mmp },
}
