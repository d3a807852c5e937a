-- Joins the parts of long SMS, which may come late, twice or out of order.

---@class m2m.SmsInParts
---@field number string
---@field since number
---@field later integer how many others its sender has begun since
---@field count integer
---@field [integer] string

---@class m2m.SmsParts
---@field private messages table<string, m2m.SmsInParts>
---@field private count integer
local Parts = {}
Parts.__index = Parts

local MAX_MESSAGES, LIFETIME = 256, 24 * 3600
local MAX_LATER = 128

---@return m2m.SmsParts
function Parts.new()
  return setmetatable({ messages = {}, count = 0 }, Parts)
end

---@private
---@param key string
function Parts:forget(key)
  self.messages[key], self.count = nil, self.count - 1
end

---@private
function Parts:forget_oldest()
  local oldest
  for key, message in pairs(self.messages) do
    if not oldest or message.since < self.messages[oldest].since then oldest = key end
  end
  self:forget(oldest)
end

---There may be only 256 references, and a message with a part lost must be gone before its own
---comes round again, or it would be completed by another's part.
---@private
---@param number string that begins a message
function Parts:age(number)
  for key, message in pairs(self.messages) do
    if message.number == number then message.later = message.later + 1 end
    if message.later == MAX_LATER then self:forget(key) end
  end
end

---A message is kept after it is whole, so that a part that comes twice starts no other.
---@param part m2m.SmsPart
---@param now number
---@return string? data of the message that this part completes
function Parts:add(part, now)
  if not part.total or part.place == 0 or part.place > part.total then return part.data end
  local key = ("%s %d %d"):format(part.number, part.reference, part.total)
  local message = self.messages[key]
  local is_fresh = message and now - message.since < LIFETIME
  if is_fresh and message[part.place] == part.data then return nil end
  -- References are soon used again, so another part in a filled place begins another message.
  if not is_fresh or message[part.place] then
    if message then self:forget(key) end
    self:age(part.number)
    if self.count == MAX_MESSAGES then self:forget_oldest() end
    message = { number = part.number, since = now, later = 0, count = 0 }
    self.messages[key], self.count = message, self.count + 1
  end
  message[part.place], message.count = part.data, message.count + 1
  return message.count == part.total and table.concat(message, "", 1, part.total) or nil
end

return Parts
