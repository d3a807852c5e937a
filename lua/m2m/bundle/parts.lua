-- Turns a package into the commands that carry it to a device and install it.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local text = require "m2m.base.text"

local parts = {}

---@alias m2m.UpdateCommand {path: string, body: table}

local STREAM_PART = 16 << 10
local AROUND_DATA = 80 -- the most that a part's Message takes besides its data

---@param room? integer bytes that a command may take, on a link with packets
---@return integer size of the parts to send
function parts.size_for(room)
  return room and math.tointeger(room - AROUND_DATA) or STREAM_PART
end

---@param package string
---@return string id by which a device knows a transfer that it has begun
function parts.id_of(package)
  return text.hex(crypto.digest("sha256", package):sub(1, 8))
end

---@param package string
---@param id string
---@param offset integer from 0
---@param part_size integer
---@return m2m.UpdateCommand
function parts.part(package, id, offset, part_size)
  local data = package:sub(offset + 1, offset + part_size)
  return { path = "@sys.update.part", body = { id = id, size = #package, offset = offset, data = data } }
end

---@param id string
---@return m2m.UpdateCommand
function parts.install(id)
  return { path = "@sys.update.install", body = { id = id } }
end

return parts
