-- Which keep-alive holds for a device's connection, from the header `m2m`.

local envelope = require "m2m.m3da.wire.envelope"

local keepalive = {}

local LONGEST = 0x7fffffff

---A device on UDP does not know when we have forgotten it, and states its keep-alive only at first.
---So there the stored one holds, until a device starts its count without one.
---@param header table
---@param stored? integer
---@param is_datagram boolean
---@return integer? seconds 0 for no promise; nil for a device that knows of no keep-alive
function keepalive.read(header, stored, is_datagram)
  local stated = header.m2m
  if stated ~= nil then
    return math.type(stated) == "integer" and math.max(0, math.min(stated, LONGEST)) or 0
  end
  if not (stored and is_datagram) then return nil end
  local _, count = envelope.read_batch(header.batch)
  if count then return count > 1 and stored or nil end
  return header.status ~= nil and stored or nil
end

return keepalive
