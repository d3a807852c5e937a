-- M3DA's envelopes, and the Messages and Responses inside them, to and from bytes.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local codec = require("m2m.core").bysant
local records = require "m2m.uplink.records"

local null = bysant.null

local SMALLEST_SIZE, DEFAULT_SIZE, LARGEST_SIZE = 64, 16 << 20, 0x7fffffff

local envelope = {
  ---@type m2m.AddressRules
  ADDRESSES = { schemes = { "tcp", "udp", "sms" }, port = 44900, takes_alike = true },
  -- What is inside an envelope is what an outbox stores.
  BATCH_ID = records.BATCH_ID, DEVICE_ID = records.DEVICE_ID, encode_message = records.encode_message,
  decode_message = records.decode_message, encode_response = records.encode_response,
  next_ticket = records.next_ticket, outcome = records.outcome,
  LIMIT_OPTIONS = {
    max_size = check.integer(SMALLEST_SIZE, LARGEST_SIZE), max_depth = check.integer(4, 1000),
    max_values = check.integer(16, 0x7fffffff),
  },
}

---What both `uplink` and `listen` take.
envelope.COMMON_OPTIONS = check.merge(envelope.LIMIT_OPTIONS, {
  timeout = check.period, server_id = envelope.DEVICE_ID, max_packet = check.integer(512, 24000),
  senders = check.expect("a list of phone numbers", function(senders)
    for _, number in pairs(type(senders) == "table" and senders or { false }) do
      if type(number) ~= "string" then return false end
    end
    return true
  end),
})

---@class m2m.Envelope: m2m.Payload
---@field header? table
---@field footer? table
---@field payload? string nil for a null
---@field messages? m2m.Message[]
---@field responses? m2m.Response[]
---@field value_count? integer in its payload, with the vectors expanded
---@field key_bytes? integer of its keys, with nested maps flattened
---@field shortcuts? m2m.ShortcutMap the one that it uses
---@field has_null_footer? boolean noted by a server, on a stream
---@field is_put_off? boolean its Messages will get 503, so their vectors are not worth expanding

---An envelope on its way out, through the layers that add to it.
---@class m2m.Outgoing
---@field header table
---@field payload string
---@field footer? table
---@field asks? boolean something must come back
---@field answers? boolean it answers the latest envelope that came
---@field header_map? m2m.ShortcutMap may shorten its header

---What a layer makes of an envelope that came. With none of these, it is dropped.
---@class m2m.Verdict
---@field opened? m2m.Envelope for the next layer
---@field authenticated? boolean
---@field answer? m2m.Outgoing to send as it is
---@field problem? string
---@field status? integer that refuses it
---@field hang_up? boolean

---@class m2m.M3daLimitOptions
---@field max_size? integer
---@field max_depth? integer
---@field max_values? integer

---@class m2m.M3daLimits
---@field max_size integer of an envelope's payload
---@field max_depth integer
---@field max_values integer in an envelope, with its vectors expanded

local ENVELOPE, MESSAGE, RESPONSE = 0, records.MESSAGE, records.RESPONSE
local OBJECT = codec.shape "object"

---@param options table that may have any of the limits
---@return m2m.M3daLimits
function envelope.limits(options)
  return {
    max_size = options.max_size or DEFAULT_SIZE, max_depth = options.max_depth or 64,
    max_values = options.max_values or 1000000,
  }
end

---A stream refuses a larger envelope unread. No signed answer can say so, since the nonce for that is
---inside, so the sender has to know the limit beforehand.
---@param limits m2m.M3daLimits
---@return integer? size for the header `max_size`; nil if nothing that we send can be over it
function envelope.size_to_state(limits)
  return limits.max_size < DEFAULT_SIZE and math.tointeger(limits.max_size) or nil
end

---@param opened m2m.Envelope
---@return integer? size of the largest payload that its sender takes, if it says
function envelope.stated_size(opened)
  local size = opened.header.max_size
  return math.type(size) == "integer" and size >= SMALLEST_SIZE and size or nil
end

---@param limits m2m.M3daLimits
---@return integer size of the largest payload, with both headers, the padding and the lengths of its chunks
function envelope.largest(limits)
  return math.min(limits.max_size + 1024 + limits.max_size // 4096, LARGEST_SIZE)
end

---@param where m2m.Address
---@return boolean whether each envelope there must fit a packet: a datagram, or an SMS
function envelope.has_packets(where)
  return where.line ~= nil or require("m2m.net.transport").get(where.scheme).carries_datagrams
end

---@param max_packet? integer
---@param device string
---@param is_signed boolean
---@return integer bytes of a packet that are left for its payload, under the longest headers
function envelope.room(max_packet, device, is_signed)
  return (max_packet or 1200) - #device - (is_signed and 136 or 56)
end

---@param batch any the header
---@return string? epoch nil unless it is one that our own device draws
---@return integer? count
function envelope.read_batch(batch)
  if type(batch) ~= "string" or #batch ~= envelope.BATCH_ID:packsize() then return nil end
  local epoch, count = envelope.BATCH_ID:unpack(batch)
  return epoch, count
end

---@param header? table
---@param payload string
---@param footer? table
---@return string? bytes
---@return string? problem
function envelope.wrap(header, payload, footer)
  return records.encode_object(ENVELOPE, { records.as_map(header), payload, records.as_map(footer) })
end

---@param limits m2m.M3daLimits
---@return m2m.BysantDecoder decoder whose values go to `unwrap`
function envelope.decoder(limits)
  return codec.decoder(envelope.largest(limits), true, nil, limits.max_depth, limits.max_values)
end

---@param field any
---@return table? map nil if the field is something else
local function map_field(field)
  if field == null or next(field) == nil then return {} end
  return codec.kind(field) == "map" and field or nil
end

---@param object m2m.BysantObject
---@return m2m.Envelope? envelope with its payload as bytes
---@return string? problem
function envelope.unwrap(object)
  local header, payload, footer = table.unpack(object.fields)
  header, footer = map_field(header), map_field(footer)
  if not (header and footer) then return nil, "an envelope's header and footer must be maps" end
  if payload == null then return { header = header, footer = footer } end
  if type(payload) ~= "string" then return nil, "an envelope's payload must be a string" end
  return { header = header, payload = payload, footer = footer }
end

---@param bytes string that start with an envelope
---@param limits m2m.M3daLimits
---@param is_bounded? boolean already, so its size is left to `body.read`, whose refusal is a proper reply
---@return m2m.Envelope? envelope with its payload as bytes
---@return integer|string next_position or the message
---@return string? code
function envelope.parse(bytes, limits, is_bounded)
  if bytes:find "^[^\x60]" then return nil, "not an M3DA envelope at byte 0", "malformed" end
  local object, position, code = codec.decode(bytes, 1, nil, limits.max_depth, limits.max_values)
  if not object then return nil, position, code end
  if position - 1 > limits.max_size and not is_bounded then
    return nil, ("too many bytes at byte %d"):format(limits.max_size), "limit"
  end
  local opened, problem = envelope.unwrap(object)
  if not opened then return nil, problem .. ", in the envelope at byte 0", "malformed" end
  return opened, position
end

---@param opened m2m.Envelope
---@return boolean whether it asks a device to poll
function envelope.is_knock(opened)
  return next(opened.header) == nil and next(opened.footer) == nil and envelope.is_empty(opened.payload)
end

---@param payload? string
---@return boolean
function envelope.is_empty(payload)
  return payload == nil or payload == "" or payload == "\0"
end

---@param opened m2m.Envelope
---@return boolean signed its payload is another envelope, perhaps encrypted
function envelope.is_signed(opened)
  return opened.footer.mac ~= nil or opened.footer.autoreg_mac ~= nil
end

---@param item any
---@param into m2m.Envelope
---@return string? problem
local function add_item(item, into)
  local class = getmetatable(item) == OBJECT and not item.definition and item.class
  if class ~= MESSAGE and class ~= RESPONSE then
    return item ~= null and "a payload holds something other than Messages and Responses" or nil
  end
  local first, second, third = table.unpack(item.fields)
  local ticket = class == MESSAGE and second or first
  if ticket == null then ticket = 0 end
  if math.type(ticket) ~= "integer" then return "a ticket must be an integer" end
  if class == MESSAGE then
    local path, body = first ~= null and first or "", third ~= null and third or bysant.map()
    table.insert(into.messages, { path = path, ticket = ticket, body = body })
  elseif type(second) ~= "number" then
    return "a Response's status must be a number"
  else
    local data = third ~= null and tostring(third) or nil
    table.insert(into.responses, { ticket = ticket, status = second, data = data })
  end
end

---Fills in `messages` and `responses`, with the bodies as they came.
---@param opened m2m.Envelope
---@param limits m2m.M3daLimits
---@return integer? values_left of `max_values`
---@return string? message
---@return string? code
function envelope.read_payload(opened, limits)
  opened.messages, opened.responses = {}, {}
  local items, left, code =
    codec.decode_all(opened.payload or "", nil, limits.max_depth, limits.max_values)
  if not items then return nil, left .. " of the payload", code == "limit" and code or "malformed" end
  for _, item in ipairs(items) do
    local problem = add_item(item, opened)
    if problem then return nil, problem, "malformed" end
  end
  return left
end

envelope.KNOCK = envelope.wrap({}, "")

return envelope
