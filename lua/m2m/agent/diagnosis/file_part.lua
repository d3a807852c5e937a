-- Reads one part of a shared file, with a version by which a change between parts shows.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local running = require "m2m.agent.running"
local text = require "m2m.base.text"
local timers = require "m2m.loop.timers"
local uv = require "luv"

local file_part = {}

---@class m2m.FilePart
---@field data string in base64
---@field offset integer
---@field size integer of the whole file
---@field version string
---@field next? integer the offset of the next part

local SEARCHED = 64 << 10
local AROUND_DATA = 140 -- the most that a part's JSON takes besides its data
local FINE_TICK, COARSE_TICK = 0.02, 2
local CHANGED = "it has changed since the first part"

---@param ... integer
---@return string
local function digest(...)
  return text.hex(crypto.digest("sha256", table.concat({ ... }, " ")):sub(1, 6))
end

---@param status table
---@return string version which file it is, its size, and when it last changed
local function version_of(status)
  local changed = digest(status.mtime.sec, status.mtime.nsec, status.ctime.sec, status.ctime.nsec)
  return ("%s-%d-%s"):format(digest(status.dev, status.ino), status.size, changed)
end

---@param version string
---@param status table
---@param may_grow? boolean
---@return boolean
local function matches(version, status, may_grow)
  local now = version_of(status)
  if version == now or not may_grow then return version == now end
  local file, size = version:match "^(%x+)%-(%d+)%-"
  return file == now:match "^%x+" and status.size > tonumber(size)
end

---A file's times move in ticks, so a second write in the same tick would leave its version as it was.
---@param status table
local function outwait_tick(status)
  local tick = status.ctime.nsec == 0 and COARSE_TICK or FINE_TICK
  local seconds, microseconds = uv.gettimeofday()
  local age = seconds - status.ctime.sec + (microseconds * 1000 - status.ctime.nsec) / 1e9
  if age > -tick and age < tick then timers.sleep(tick - age) end
end

---@param start string a file's first bytes
---@return string? secret which kind it holds
local function find_secret(start)
  if start:find "%-BEGIN [%u ]*PRIVATE KEY%-" then return "a private key" end
  for _, uplink in ipairs(running.uplinks()) do
    local password = uplink:password()
    if password and start:find(password, 1, true) then return "an uplink's password" end
  end
end

---It waits.
---@param file m2m.SharedFile
---@param args {offset: integer?, length: integer?, version: string?, growing: boolean?}
---@param room integer
---@return m2m.FilePart?
---@return string? problem
function file_part.read(file, args, room)
  local offset, size, version = args.offset or 0, file.status.size, version_of(file.status)
  if args.version and not matches(args.version, file.status, args.growing) then return nil, CHANGED end
  if offset > size then return nil, ("the offset is past its end, at %d"):format(size) end
  -- Parts are of one length, so that a caller can ask for several at once.
  local length = math.min(args.length or size, (room - AROUND_DATA) // 4 * 3)
  if length <= 0 and size > 0 then return nil, "the link's packets are too small for a part" end
  if not args.version then outwait_tick(file.status) end
  local start, bytes, status, cause
  start, cause = file:read(0, SEARCHED)
  local secret = start and find_secret(start)
  if secret then return nil, "it holds " .. secret end
  if start then bytes, cause = file:read(offset, length) end
  if bytes then status, cause = file:stat() end
  if not (bytes and status) then return nil, cause end
  if not matches(version, status, args.growing) then return nil, "it has changed while it was read" end
  local data = bytes == "" and "" or crypto.to_base64(bytes)
  local part = { data = data, offset = offset, size = size, version = version }
  -- A file of /sys claims more than it has.
  if bytes ~= "" and offset + #bytes < size then part.next = offset + #bytes end
  return part
end

return file_part
