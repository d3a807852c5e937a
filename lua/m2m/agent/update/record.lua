-- The shelf's record as text: its format, a checksum, a line for each field, and then the reason.

local text = require "m2m.base.text"

local record = { MAX_SIZE = 4096 }

---@alias m2m.UpdateState "none"|"trial"|"confirmed"|"rolled_back"

---A package is known by its file's name: its version, a dash and its digest.
---@class m2m.ShelfRecord
---@field floor integer the highest version that was ever confirmed
---@field version integer of the latest attempt
---@field state m2m.UpdateState
---@field reported boolean
---@field base? string the digest of the script that the packages replace
---@field copies? string the digest of the base folder's own copies of the good application's files
---@field failed? string that digest when the base script last failed a reload
---@field trial? string
---@field good? string
---@field previous? string
---@field rejected? string an application that failed its trial, whose files the next may need
---@field reason? string

local FORMAT = 1
local FIELDS = {
  "floor", "version", "state", "reported", "base", "copies", "failed",
  "trial", "good", "previous", "rejected",
}

---@param bytes string
---@return string digits
function record.digest(bytes)
  local crypto = require "m2m.base.need" "m2m.sys.crypto"
  return text.hex(crypto.digest("sha256", bytes))
end

---@return m2m.ShelfRecord
function record.blank()
  return { floor = 0, version = 0, state = "none", reported = true }
end

---@param fields m2m.ShelfRecord
---@return string
function record.encode(fields)
  local lines = {}
  for _, name in ipairs(FIELDS) do
    if fields[name] then lines[#lines + 1] = ("%s %s\n"):format(name, fields[name]) end
  end
  local body = ("%s\n%s"):format(table.concat(lines), fields.reason or "")
  return ("m2m updates %d\nsha256 %s\n%s"):format(FORMAT, record.digest(body), body)
end

---@param bytes string
---@return m2m.ShelfRecord?
---@return string? problem
---@return string? code "format" if a newer m2m wrote it, else "corrupt"
function record.decode(bytes)
  local format, rest = bytes:match "^m2m updates (%d+)\n(.*)"
  if format and tonumber(format) > FORMAT then
    return nil, ("it has format %s, from a newer m2m; this one reads %d"):format(format, FORMAT), "format"
  end
  local digest, body = (rest or ""):match "^sha256 (%x+)\n(.*)"
  if not body or digest ~= record.digest(body) then return nil, "it is damaged", "corrupt" end
  local lines, reason = body:match "^(.-\n)\n(.*)"
  local fields = { reason = reason ~= "" and reason or nil }
  for name, value in lines:gmatch "(%l+) (%S+)\n" do fields[name] = value end
  fields.floor, fields.version = tonumber(fields.floor), tonumber(fields.version)
  fields.reported = fields.reported ~= nil
  return fields
end

return record
