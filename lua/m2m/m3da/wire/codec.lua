-- m3da.encode and m3da.decode: whole envelopes, for users.

local check = require "m2m.base.check"
local envelope = require "m2m.m3da.wire.envelope"

local codec = {}

local PARTS = {
  header = check.table, footer = check.table, payload = check.string, messages = check.table,
  responses = check.table,
}
local TICKET = check.integer(0, 0xffffffff)
local ITEMS = {
  { "responses", envelope.encode_response,
    { ticket = TICKET, status = check.number, data = check.string }, { "ticket", "status" } },
  { "messages", envelope.encode_message,
    { path = check.any, ticket = TICKET, body = check.table, device = check.any }, { "path" } },
}

---@param parts m2m.Envelope with a payload, or with messages and responses
---@return string bytes
function codec.encode(parts)
  local where = "m3da.encode"
  check.options(where, check.argument(where, "envelope", parts, check.table), PARTS)
  local pieces = { parts.payload }
  for _, kind in ipairs(ITEMS) do
    local name, encode, known, required = table.unpack(kind)
    for i, item in ipairs(parts[name] or {}) do
      local place = ("%s: %s[%d]"):format(where, name, i)
      check.options(place, item, known)
      for _, member in ipairs(required) do
        if item[member] == nil then check.misuse("%s: '%s' is missing", place, member) end
      end
      local bytes, problem = encode(item)
      pieces[#pieces + 1] = bytes or check.misuse("%s: %s", place, problem)
    end
  end
  local bytes, problem = envelope.wrap(parts.header, table.concat(pieces), parts.footer)
  return bytes or check.misuse("%s: %s", where, problem)
end

---@param bytes string
---@param options? m2m.M3daLimits
---@return m2m.Envelope? envelope with messages and responses, or if it is signed, with its payload
---@return integer|string next_position or the message
---@return string? code
function codec.decode(bytes, options)
  check.argument("m3da.decode", "bytes", bytes, check.string)
  local limits = envelope.limits(check.options("m3da.decode", options, envelope.LIMIT_OPTIONS))
  local opened, position, code = envelope.parse(bytes, limits)
  if not opened then return nil, position, code end
  if envelope.is_signed(opened) then return opened, position end
  local left, message, failure = envelope.read_payload(opened, limits)
  if not left then return nil, message, failure end
  opened.payload = nil
  return opened, position
end

return codec
