-- Puts what a server has to say about a request into its reply's header, as far as there is room.

local codec = require("m2m.core").bysant
local marks = require "m2m.m3da.wire.marks"

---@class m2m.Remarks
---@field m2m? integer
---@field twin? boolean
---@field has? boolean
---@field marks? string
---@field refused? string
---@field reason? string

local remarks = {}

local STRING_HEAD = 3 -- bytes, at most, before a string that fits a packet
local PAIR_SIZE = 4

---@param header table
---@param name string
---@param value any
---@param room number
---@return number room that is left
local function put(header, name, value, room)
  local size = value and 1 + #name + #codec.encode(value)
  if not size or size > room then return room end
  header[name] = value
  return room - size
end

---@param header table
---@param said m2m.Remarks
---@param room number
---@return number room that is left
local function put_refused(header, said, room)
  local left = room - #"refused" - 1 - STRING_HEAD
  if left < PAIR_SIZE then return room end
  left = put(header, "reason", said.reason, left - PAIR_SIZE) + PAIR_SIZE
  header.refused = said.refused:sub(1, left - left % PAIR_SIZE)
  return left - #header.refused
end

---@param header table
---@param said m2m.Remarks
---@param room number bytes
---@return number room that is left
function remarks.add(header, said, room)
  room = put(header, "has", said.has, room)
  room = put(header, "m2m", said.m2m, room)
  room = put(header, "twin", said.twin, room)
  -- Marks without `has` would be a promise.
  if said.marks and header.has == said.has then
    room = put(header, "marks", marks.cut(said.marks, room - #"marks" - 1 - STRING_HEAD), room)
  end
  return said.refused and put_refused(header, said, room) or room
end

return remarks
