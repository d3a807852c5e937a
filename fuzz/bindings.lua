-- The bindings of the C core, through the modules that users call where there are any.

local bysant = require "m2m.bysant"
local core = require "m2m.core"
local marathon = require "m2m.marathon.wire.frame"
local mmp = require "m2m.mmp.wire.packet"
local samples = require "fuzz.samples"
local support = require "fuzz.support"
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"
local vectors = require "m2m.m3da.wire.vectors"

local coded, same = support.coded, support.same

local CONTEXTS = { "global", "uis", "number", "int32", "float", "double", "listmap", "global" }

local function coding(options)
  local is_tight = options & 8 ~= 0
  return {
    context = CONTEXTS[options % 8 + 1], max_depth = is_tight and 3 or nil, max_values = is_tight and 12 or nil,
  }
end

local function read_values(pieces, options)
  local decoder, found = bysant.decoder(options), {}
  for _, piece in ipairs(pieces) do
    decoder:feed(piece)
    for value in decoder.next, decoder do found[#found + 1] = value end
  end
  return { values = found, ending = { coded(decoder:finish()) } }
end

local function check_bysant(bytes, options, cuts)
  options = coding(options)
  local value, _, code = coded(bysant.decode(bytes, options))
  local stream = support.cut_anywhere(bytes, cuts, function(pieces) return read_values(pieces, options) end)
  same(stream.values[1], value)
  if stream.ending[3] == "truncated" then same(stream.ending[2]:match "%d+$", tostring(#bytes)) end
  if value == nil then return bytes == "" or same(stream.ending[3], code) end
  local encoded = bysant.encode(value, { context = options.context })
  same({ bysant.decode(encoded, options) }, { value, #encoded + 1 })
end

local function check_column(bytes, options)
  local list = core.bysant.decode_all(bytes)
  local column = list and core.bysant.column(list, options & 1 == 1)
  if not column then return end
  column = bysant.decode(bysant.encode(column))
  same(column.class and vectors.expand(column, #list) or column, list)
end

local function read_frames(pieces, is_encrypted)
  local framer, found, noise = core.marathon.framer(is_encrypted), {}, 0
  for i, piece in ipairs(pieces) do
    framer:feed(piece)
    repeat
      local frame, skipped = framer:next(i == #pieces)
      noise = noise + skipped
      found[#found + 1] = frame and { frame, noise }
    until not frame
  end
  return { found, noise }
end

local function check_responder(bytes, password)
  local responder = core.marathon.responder(128, password)
  responder:hold(100, "0:Si:84.83")
  local head, is_write, list = support.explained(responder:receive(bytes))
  if not head then return end
  local elements = is_write and {} or list
  for i = 1, is_write and #list // 2 or 0 do elements[i] = "0" end
  local answer = assert(marathon.decode(responder:answer(head, elements), { password = password }))
  same(#answer.fields, #elements * (is_write and 1 or 3))
end

local function check_marathon(bytes, options, cuts)
  local password = options & 1 == 1 and "secret" or nil
  local clear = options & 8 ~= 0 and marathon.decode(bytes)
  bytes = clear and marathon.encode(clear, { crc = true, password = password }) or bytes
  support.cut_anywhere(bytes, cuts, function(pieces) return read_frames(pieces, password) end)
  check_responder(bytes, password)
  local frame, crc = coded(marathon.decode(bytes, { password = password }))
  if not frame then return end
  local encoded = marathon.encode(frame, { crc = crc, password = password })
  same({ marathon.decode(encoded, { password = password }) }, { frame, crc })
  for i = 1, math.min(#frame.fields // 3, marathon.MAX_ELEMENTS) do
    local reading = values.read_element(frame.fields, i)
    assert((reading.value == nil) ~= (reading.code == nil))
  end
end

local function read_packets(pieces, options)
  local framer, found = core.mmp.framer(options & 1 == 1 and "client" or "broker", options & 2 == 0 and 2 or 1), {}
  for _, piece in ipairs(pieces) do
    framer:feed(piece)
    repeat
      local packet = { framer:next() }
      found[#found + 1] = packet[1] ~= nil and packet or nil
    until packet[1] == nil
  end
  return found
end

local function check_forwarding(_, argument, id, target, message)
  local bytes, code = core.mmp.forward(argument, id, target, message)
  if not bytes then return same(code, "too_large") end
  same(mmp.decode(bytes).payloads, { id, core.mmp.split(target .. message) })
end

local function check_mmp(bytes, options, cuts)
  local first = support.cut_anywhere(bytes, cuts, function(pieces) return read_packets(pieces, options) end)[1]
  if first and first[1] == mmp.TYPE.SEND and options & 1 == 0 then check_forwarding(table.unpack(first)) end
  local packet = coded(mmp.decode(bytes))
  -- An argument may come with the byte FE in it, which we do not send.
  if not packet or bytes:sub(2, 3):find "\xfe" then return end
  local encoded, _, code = coded(mmp.encode(packet))
  if not encoded then return same(code, "too_large") end
  same({ mmp.decode(encoded) }, { packet, #encoded + 1 })
end

local TYPES = { "f64", "f32", "i64", "i32", "u16", "i16", "u8", "bool", "string" }

local function check_number(text, options)
  local kind = types.named[TYPES[options % #TYPES + 1]]
  local value = support.explained(kind.parse(text))
  if value ~= nil then
    same(kind.accept(value), value)
    same(kind.format(kind.parse(kind.format(value))), kind.format(value))
  end
  local guessed = types.guess(text)
  same(types.of(guessed).format(guessed), text)
  same(values.unescape(assert(values.format(values.escape(text), types.named.string))), text)
end

return support.target {
  { run = check_bysant, seeds = samples.bysant, options = { 0, 8 } },
  { run = check_column, seeds = samples.bysant, options = { 0, 1 } },
  { run = check_marathon, seeds = samples.marathon, options = { 0, 1, 9 } },
  { run = check_mmp, seeds = samples.mmp, options = { 0, 1 } },
  { run = check_number, seeds = samples.number, options = { 0, 1, 2 } },
}
