-- Bytes that have come and are yet to be read, by count or by line.

---@class m2m.Buffer
---@field size integer
---@field private pieces table<integer, string> from `first` to `last`
---@field private first integer
---@field private last integer
---@field private offset integer bytes of the first piece that have been taken
---@field private is_skipping? boolean the rest of a line that was too long is yet to come
local Buffer = {}
Buffer.__index = Buffer

-- Smaller pieces are joined, so that bytes which come one by one take no more memory than others.
local SMALL = 1024
local CR = 13

---@return m2m.Buffer
function Buffer.new()
  return setmetatable({ size = 0, pieces = {}, first = 1, last = 0, offset = 0 }, Buffer)
end

---@param bytes string
function Buffer:add(bytes)
  local tail = self.pieces[self.last]
  if tail and #tail < SMALL then
    self.pieces[self.last] = tail .. bytes
  else
    self.pieces[self.last + 1] = bytes
    self.last = self.last + 1
  end
  self.size = self.size + #bytes
end

---@param count integer at most `size`
function Buffer:drop(count)
  local pieces, first, offset = self.pieces, self.first, self.offset + count
  while pieces[first] and offset >= #pieces[first] do
    offset, pieces[first], first = offset - #pieces[first], nil, first + 1
  end
  self.first, self.offset, self.size = first, offset, self.size - count
  if first > self.last then self.first, self.last = 1, 0 end
end

---@private
---@param count integer from 1 to `size`
---@return string
function Buffer:peek(count)
  local start = self.pieces[self.first]:sub(self.offset + 1, self.offset + count)
  if #start == count then return start end
  local parts, missing = { start }, count - #start
  for i = self.first + 1, self.last do
    local piece = self.pieces[i]
    parts[#parts + 1] = #piece > missing and piece:sub(1, missing) or piece
    missing = missing - #piece
    if missing <= 0 then break end
  end
  return table.concat(parts)
end

---@param count? integer by default, all that there is
---@return string? bytes nil if it has too few, or none
function Buffer:take(count)
  count = count or self.size
  if count == 0 or count > self.size then return nil end
  local bytes = self:peek(count)
  self:drop(count)
  self.is_skipping = false
  return bytes
end

---@private
---@return integer? length of the first line, with its LF
function Buffer:measure_line()
  local before, start = -self.offset, self.offset + 1
  for i = self.first, self.last do
    local position = self.pieces[i]:find("\n", start, true)
    if position then return before + position end
    before, start = before + #self.pieces[i], 1
  end
end

---A line that is too long is reported once, and dropped up to its end.
---@param max integer bytes, without the line's end
---@param is_complete? boolean no more will come, so the last line needs no LF
---@return string? line without its LF or CRLF
---@return boolean? is_too_long
function Buffer:take_line(max, is_complete)
  local length = self:measure_line()
  if self.is_skipping then
    self:drop(length or self.size)
    self.is_skipping = not length
    length = self:measure_line()
  end
  local line
  if length then
    line = self:take(length) --[[@as string]]
    line = line:sub(1, line:byte(-2) == CR and -3 or -2)
  elseif self.size > max + 1 then -- the one more may be a CR
    self:drop(self.size)
    self.is_skipping = true
    return nil, true
  elseif is_complete then
    line = self:take()
  end
  if line and #line > max then return nil, true end
  return line
end

return Buffer
