-- The time during which a mirrored device does not answer. It is looked for now and then, and by a write.
--
-- Each look that fails holds the bus, so the next is put off until the other devices have had their share. A
-- write may take the next look early, but not the one after that.

local Future = require "m2m.loop.future"
local Lock = require "m2m.loop.lock"
local clock = require "m2m.loop.clock"

---@class m2m.ModbusAbsence
---@field private poller m2m.ModbusPoller
---@field private schedule m2m.ModbusSchedule
---@field private hold_off fun(): number
---@field private over m2m.Future
---@field private writers m2m.Lock
---@field private look_at number the next regular look
---@field private writer_may_look_at number
local Absence = {}
Absence.__index = Absence

-- A connection that is refused takes no time, so a short period must not make that a busy loop.
local SHORTEST_PAUSE = 0.1

---@param poller m2m.ModbusPoller
---@param schedule m2m.ModbusSchedule that with the shortest period
---@param hold_off fun(): number gives the seconds that the latest look has cost the other devices
---@return m2m.ModbusAbsence
function Absence.new(poller, schedule, hold_off)
  return setmetatable({
    poller = poller, schedule = schedule, hold_off = hold_off, over = Future.new(), writers = Lock.new(),
    look_at = 0, writer_may_look_at = -math.huge,
  }, Absence)
end

---Returns once the device has answered.
function Absence:wait()
  repeat
    local pause = math.max(SHORTEST_PAUSE, self.schedule.period, self.hold_off())
    self.look_at = math.max(self.look_at, clock.now() + pause)
    repeat
      local look_at = self.look_at
      if self.over:wait(look_at - clock.now()) then return end
    until look_at == self.look_at
  until self.poller:look_for_device(self.schedule.plan)
  self.over:resolve(true)
end

---May wait.
---@return boolean is_back
function Absence:look_before_write()
  local turn <close> = self.writers:queue()
  turn:wait()
  if self.over.results then return true end
  if clock.now() < self.writer_may_look_at then return false end
  if self.poller:is_answering(self.schedule.plan) then
    self.over:resolve(true)
    return true
  end
  local now, cost = clock.now(), self.hold_off()
  self.writer_may_look_at = now + SHORTEST_PAUSE
  if cost > 0 then
    self.writer_may_look_at = math.max(self.writer_may_look_at, math.min(self.look_at, now + 2 * cost))
    self.look_at = math.max(self.look_at, now) + cost
  end
  return false
end

return Absence
