-- Turns a package into the commands that carry it to a device and install it.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local packages = require "m2m.bundle.format"
local text = require "m2m.base.text"

local parts = {}

---@alias m2m.UpdateCommand {path: string, body: table}

---Offsets from 0: that of its first byte, and that after its last.
---@alias m2m.PackageRange {start: integer, stop: integer}

local STREAM_PART = 16 << 10
local AROUND_DATA = 80 -- the most that a part's Message takes besides its data

---@param room? integer bytes that a command may take, on a link with packets
---@return integer size of the parts to send
function parts.size_for(room)
  return room and math.tointeger(room - AROUND_DATA) or STREAM_PART
end

---An application's front has the digests of all the rest.
---@param package m2m.PackageSource
---@return string id by which a device knows a transfer that it has begun
function parts.id_of(package)
  local front = package:sub(1, packages.front_size(package) or #package)
  return text.hex(crypto.digest("sha256", front):sub(1, 8))
end

---@param package m2m.PackageSource
---@param id string
---@param offset integer from 0
---@param part_size integer
---@return m2m.UpdateCommand
function parts.part(package, id, offset, part_size)
  local data = package:sub(offset + 1, offset + part_size)
  return { path = "@sys.update.part", body = { id = id, size = #package, offset = offset, data = data } }
end

---@param held integer the offset of the first byte that the device lacks
---@param wanted m2m.PackageRange[] the next that it lacks, if it has news of them
---@return string answer to a part
function parts.answer(held, wanted)
  local words = { held }
  for i, range in ipairs(wanted) do words[i + 1] = ("%d-%d"):format(range.start, range.stop) end
  return table.concat(words, " ")
end

---@param answer any
---@return integer held 0 if it does not say
---@return m2m.PackageRange[] wanted
function parts.read_answer(answer)
  local function to_offset(digits) return math.tointeger(tonumber(digits or "")) or 0 end
  local words, wanted = tostring(answer) .. " ", {}
  for start, stop in words:gmatch " (%d+)%-(%d+)" do
    wanted[#wanted + 1] = { start = to_offset(start), stop = to_offset(stop) }
  end
  return to_offset(words:match "^(%d+) "), wanted
end

---@param id string
---@return m2m.UpdateCommand
function parts.install(id)
  return { path = "@sys.update.install", body = { id = id } }
end

return parts
