-- The messages on their way to the broker, in order, and only so many unacknowledged at once.
-- Some brokers hang up on a message that they dislike. So each that was in flight at a hang-up is
-- next sent alone, and one that brings hang-up after hang-up is given up.

local Connection = require "m2m.fleet.bridge.connection"
local Queue = require "m2m.base.queue"

---@class m2m.mqtt.Message
---@field topic string
---@field payload string
---@field retained? boolean
---@field settle fun(refusal: string?) called once the broker has it, or it cannot be published

---@class m2m.mqtt.Window
---@field private waiting m2m.Queue
---@field private held? m2m.mqtt.Message the next to go
---@field private flying table<integer, m2m.mqtt.Message> by the packet's id
---@field private count integer of those
---@field private alone boolean the one in flight is a suspect
---@field private strikes table<string, integer> for each suspect, its hang-ups while it was alone
local Window = { SIZE = 64 }
Window.__index = Window

local MAX_STRIKES, MAX_SUSPECTS = 3, 1024
local MAX_TOPIC, MAX_PACKET = 65535, 1 << 20
-- The most that a PUBLISH takes besides its topic and payload.
local OVERHEAD = 10

-- Reason codes that blame the broker's state, and not the message.
local UNSPECIFIED, QUOTA_EXCEEDED = 0x80, 0x97

---@param message m2m.mqtt.Message
---@return string identity short, and still one of a kind: a reading ends with its cursor
local function identity(message)
  return ("%s %d %s"):format(message.topic, #message.payload, message.payload:sub(-64))
end

---@return m2m.mqtt.Window
function Window.new()
  return setmetatable({ waiting = Queue.new(), flying = {}, count = 0, alone = false, strikes = {} }, Window)
end

---@param message m2m.mqtt.Message
function Window:add(message)
  self.waiting:push(message)
end

---@return boolean
function Window:wants_more()
  return self.waiting:size() < Window.SIZE
end

---@return boolean whether the broker owes an acknowledgement
function Window:is_busy()
  return self.count > 0
end

---@param message m2m.mqtt.Message
---@param strikes? integer
---@param max_packet integer
---@return string? obstacle
local function find_obstacle(message, strikes, max_packet)
  local size = #message.topic + #message.payload + OVERHEAD
  if #message.topic > MAX_TOPIC then return ("its topic is over %d bytes"):format(MAX_TOPIC) end
  if size > max_packet then return ("it takes %d bytes, and the limit is %d"):format(size, max_packet) end
  return strikes == MAX_STRIKES and "the broker hangs up on it" or nil
end

---Publishes as many as may go now.
---@param connection m2m.mqtt.Connection
---@return string? problem of the connection
function Window:release(connection)
  local max_packet = math.min(connection.max_packet or MAX_PACKET, MAX_PACKET)
  while self.count < Window.SIZE and not self.alone do
    local message = self.held or self.waiting:pop()
    if not message then return nil end
    local strikes = next(self.strikes) and self.strikes[identity(message)]
    self.held = strikes and self.count > 0 and message or nil
    if self.held then return nil end
    local obstacle = find_obstacle(message, strikes, max_packet)
    if obstacle then
      message.settle(obstacle)
    else
      local id, problem = connection:publish(message)
      if not id then return problem end
      self.flying[id], self.count, self.alone = message, self.count + 1, strikes ~= nil
    end
  end
end

---@param id integer
---@param reason integer
---@return string? problem if the broker may take the message later
function Window:acknowledge(id, reason)
  local message = self.flying[id]
  if not message then return nil end
  local refusal = Connection.refusal(reason)
  if reason == UNSPECIFIED or reason == QUOTA_EXCEEDED then return refusal end
  if self.alone then self.strikes[identity(message)] = nil end
  self.flying[id], self.count, self.alone = nil, self.count - 1, false
  message.settle(refusal)
end

---Forgets what is not settled, for its owners to add again.
---@param hung_up? boolean whether the broker ended the connection
function Window:reset(hung_up)
  local suspects = 0
  for _ in pairs(self.strikes) do suspects = suspects + 1 end
  if suspects > MAX_SUSPECTS then self.strikes = {} end
  for _, message in pairs(hung_up and self.flying or {}) do
    local suspect = identity(message)
    self.strikes[suspect] = self.alone and (self.strikes[suspect] or 0) + 1 or 0
  end
  self.waiting, self.held, self.flying, self.count, self.alone = Queue.new(), nil, {}, 0, false
end

return Window
