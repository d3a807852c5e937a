-- The messages that answer one `get` or `describe`. Only so many may be unanswered, so that a large
-- tree cannot swamp its reader.

local Queue = require "m2m.base.queue"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local packet = require "m2m.mmp.wire.packet"

---@class m2m.MmpReply
---@field private client m2m.MmpClient
---@field private to m2m.MmpIdentity
---@field private time_left number to wait for its reader; the tree's own handlers take none of it
---@field private unanswered m2m.Queue
---@field private problem? string the first
---@field private has_timed_out? boolean
local Reply = {}
Reply.__index = Reply

local WINDOW = 256
local TIME_TO_SEND = 8 -- a broker waits 10 s for our outcome
-- A reader may answer values only after our outcome, so we wait just for the broker's refusals.
local TIME_TO_FAIL = 0.25
local LOST = { delivery = true, busy = true }

---@param client m2m.MmpClient
---@param to m2m.MmpIdentity
---@return m2m.MmpReply
function Reply.new(client, to)
  return setmetatable({ client = client, to = to, time_left = TIME_TO_SEND, unanswered = Queue.new() }, Reply)
end

---May wait.
---@return boolean has_room false once the time is up
function Reply:await_room()
  if self.unanswered:size() == WINDOW then
    local deadline = clock.now() + self.time_left
    local _, problem, code = self.unanswered:pop():wait(self.time_left)
    self.time_left, self.has_timed_out = deadline - clock.now(), code == "timeout"
    self.problem = self.problem or (self.has_timed_out or LOST[code]) and problem
  end
  return not self.has_timed_out
end

---It waits only for a broker that is away. Call `await_room` first.
---@param message string[]
function Reply:send(message)
  local to, deadline = self.to, clock.now() + self.time_left
  local outcome, problem =
    self.client:post(deadline, packet.SEND.DIRECT, to.priority, to.host, to.name, table.unpack(message))
  if outcome then return self.unanswered:push(outcome) end
  self.time_left = deadline - clock.now()
  log.limited("mmp: cannot send %s: %s", message[2], problem)
  self.problem = self.problem or problem
end

---May wait.
---@return string? problem with the first message that did not get through
function Reply:finish()
  local deadline = clock.now() + TIME_TO_FAIL
  while not self.problem and self.unanswered:size() > 0 do
    local _, problem, code = self.unanswered:pop():wait(deadline - clock.now())
    self.problem = LOST[code] and problem
  end
  return self.problem
end

return Reply
