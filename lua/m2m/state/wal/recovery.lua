-- Repairs the log that a killed agent has left, before SQLite reads it. SQLite stops at the first frame
-- whose checksum is wrong, and forgets the commits after it without a word.
--
-- A frame with one flipped bit is kept. The checksum is linear, so as a rule it tells which bit; if not,
-- the rows' own checksums do. A frame with more damage is kept only if a later one replaces its page.
-- Otherwise the log ends before it, because a commit that a power cut has torn looks just the same.

local Wal = require "m2m.state.wal"
local log = require "m2m.base.log"

local WORD = 0xffffffff

---@param bytes string
---@param bit integer from 0
---@return string
local function flip(bytes, bit)
  local at = bit // 8 + 1
  return bytes:sub(1, at - 1) .. string.char(bytes:byte(at) ~ 1 << bit % 8) .. bytes:sub(at + 1)
end

---@param a string of 8 bytes
---@param b string
---@return boolean
local function differ_by_a_bit(a, b)
  local difference = (">i8"):unpack(a) ~ (">i8"):unpack(b)
  return difference ~= 0 and difference & difference - 1 == 0
end

---@param wal m2m.Wal
---@param frame string
---@param offset integer of a word in it
---@param change integer that the word needs
---@return integer? bit of the frame whose flip makes that change
local function bit_for(wal, frame, offset, change)
  local word = (wal:is_big_endian() and ">I4" or "<I4"):unpack(frame, offset + 1)
  local mask = word ~ word + change & WORD
  if mask == 0 or mask & mask - 1 ~= 0 then return nil end
  local bit = math.floor(math.log(mask, 2) + 0.5)
  return (offset + (wal:is_big_endian() and 3 - bit // 8 or bit // 8)) * 8 + bit % 8
end

---Runs the checksum's error backwards, to each pair of words where it could have begun.
---@param wal m2m.Wal
---@param frame string
---@param computed string its checksum as it is
---@return integer[] bits each of which, if flipped, gives it the checksum that it claims
local function find_flips(wal, frame, computed)
  local claimed_a, claimed_b, a, b = (">I4I4I4I4"):unpack(frame:sub(17, 24) .. computed)
  local bits = {}
  a, b = claimed_a - a & WORD, claimed_b - b & WORD
  for pair = (Wal.FRAME - Wal.FRAME_HEADER) // 8, 0, -1 do
    local offset = pair == 0 and 0 or Wal.FRAME_HEADER + (pair - 1) * 8
    if a == b or a == 0 then bits[#bits + 1] = bit_for(wal, frame, a == 0 and offset + 4 or offset, b) end
    b = b - a & WORD
    a = a - b & WORD
  end
  return bits
end

---@param wal m2m.Wal
---@param index integer
---@param frame string
---@param previous string checksum
---@return "whole"|"flipped"|"torn" verdict
---@return string frame at its best, with the checksum that the next goes on from
local function examine(wal, index, frame, previous)
  local salts, claimed = wal.header:sub(17, 24), frame:sub(17, 24)
  local is_current = wal:is_current(frame)
  if not (is_current or differ_by_a_bit(frame:sub(9, 16), salts)) then return "torn", frame end
  local computed = wal:checksum(frame, previous)
  if computed == claimed and is_current then return "whole", frame end
  local resealed = frame:sub(1, 8) .. salts .. computed .. frame:sub(25)
  if computed == claimed then return "flipped", resealed end
  if differ_by_a_bit(computed, claimed) then
    local following = wal:read(index + 1)
    local is_claim_right = following and wal:checksum(following, claimed) == following:sub(17, 24)
    return "flipped", is_claim_right and frame or resealed
  end
  local bits = find_flips(wal, frame, computed)
  if not bits[1] then return "torn", frame end
  return "flipped", bits[2] and frame or flip(frame, bits[1])
end

---@class m2m.WalSurvey
---@field kept integer frames, up to the last commit that can be had
---@field damaged table<integer, string> by index, a frame at its best; empty if it is torn
---@field lost integer commits after those

---@param wal m2m.Wal
---@return m2m.WalSurvey
local function survey(wal)
  local found, previous = { kept = 0, damaged = {}, lost = 0 }, wal.header:sub(25)
  local torn, is_broken, index = {}, false, 1
  for frame in function() return wal:read(index) end do
    local verdict, best = examine(wal, index, frame, previous)
    local page, size = (">I4I4"):unpack(best)
    if verdict == "torn" and (page == 0 or not wal:is_current(best)) then is_broken = true end
    if verdict ~= "whole" and not is_broken then
      found.damaged[index] = verdict == "flipped" and best or ""
    end
    torn[page] = verdict == "torn" or nil
    if size > 0 and wal:is_current(best) then found.lost = found.lost + 1 end
    if size > 0 and not is_broken and not next(torn) then found.kept, found.lost = index, 0 end
    previous, index = best:sub(17, 24), index + 1
  end
  return found
end

---@param wal m2m.Wal
---@param found m2m.WalSurvey
---@return integer count of the damaged frames that SQLite will now read past
local function reseal(wal, found)
  local previous, count = wal.header:sub(25), 0
  for index = 1, found.kept do
    local stored, best = wal:read(index) or "", found.damaged[index]
    local frame = best ~= "" and best or stored
    previous = wal:checksum(frame, previous)
    frame = frame:sub(1, 16) .. previous .. frame:sub(25)
    if frame ~= stored then wal:write(index, frame) end
    if best then count = count + 1 end
  end
  return count
end

---@param wal m2m.Wal
---@return boolean is_repaired
local function repair_header(wal)
  local damaged, first = wal.header, wal:read(1) or ""
  for bit = 0, #damaged * 8 - 1 do
    wal.header = flip(damaged, bit)
    -- More than one flip can suit the header's own checksum.
    local is_right = Wal.is_header(wal.header) and wal:is_current(first)
      and wal:checksum(first, wal.header:sub(25)) == first:sub(17, 24)
    if is_right then return wal:write(0, wal.header) end
  end
  return false
end

---@param path string of the database
---@return integer lost how many commits are beyond repair
return function(path)
  local wal <close> = Wal.open(path)
  if not (wal and wal:read(1)) then return 0 end
  local had_header = Wal.is_header(wal.header)
  if not (had_header or repair_header(wal)) then
    log.warn("%s-wal has lost its header, and with it any changes that it held", path)
    return 0
  end
  local found = survey(wal)
  local repaired = (next(found.damaged) and reseal(wal, found) or 0) + (had_header and 0 or 1)
  -- The last commit alone is what any power cut can tear, before it was confirmed.
  local lost = found.lost > 1 and found.lost or 0
  if repaired + lost > 0 then wal:cut(found.kept) end
  if repaired > 0 then log.warn("%s-wal was damaged in %d places, and is repaired", path, repaired) end
  if lost > 0 then log.error("%s-wal is damaged: its last %d commits are lost", path, lost) end
  return lost
end
