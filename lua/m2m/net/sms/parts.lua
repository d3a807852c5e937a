-- Joins the parts of long SMS, which may come late, twice or out of order.

---@class m2m.SmsParts
---@field private messages table<string, {since: number, count: integer, [integer]: string}>
---@field private count integer
local Parts = {}
Parts.__index = Parts

local MAX_MESSAGES, LIFETIME = 256, 24 * 3600

---@return m2m.SmsParts
function Parts.new()
  return setmetatable({ messages = {}, count = 0 }, Parts)
end

---@private
function Parts:forget_oldest()
  local oldest
  for key, message in pairs(self.messages) do
    if not oldest or message.since < self.messages[oldest].since then oldest = key end
  end
  self.messages[oldest], self.count = nil, self.count - 1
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
    if not message and self.count == MAX_MESSAGES then self:forget_oldest() end
    self.count = self.count + (message and 0 or 1)
    message = { since = now, count = 0 }
    self.messages[key] = message
  end
  message[part.place], message.count = part.data, message.count + 1
  return message.count == part.total and table.concat(message, "", 1, part.total) or nil
end

return Parts
