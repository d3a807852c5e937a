-- One line or gateway, and the turns that requests take on it. One task makes all its exchanges, so a
-- caller that is cancelled cannot leave one half done.
--
-- Reads go in the order that they were asked, and a retry joins the end of the queue. Writes go ahead of
-- them. A reload hands the bus to the next script, with all that it has learned of the devices.

local Connection = require "m2m.modbus.client.connection"
local Future = require "m2m.loop.future"
local Queue = require "m2m.base.queue"
local clock = require "m2m.loop.clock"
local pdu = require "m2m.modbus.wire.pdu"
local spawn = require "m2m.loop.spawn"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

---@class m2m.ModbusTiming
---@field timeout number
---@field retries integer
---@field pause number

---@class m2m.ModbusJob
---@field device integer
---@field request string
---@field timing m2m.ModbusTiming
---@field retries integer that are left
---@field is_urgent boolean
---@field outcome m2m.Future once it is resolved, the request is not sent
---@field wasted? number seconds that the bus has waited in vain for it

---@class m2m.ModbusDeviceState
---@field is_absent? boolean its latest request got no answer
---@field polls_resume? number when its absence has been paid for
---@field lacks table<integer, true> the functions that it has called illegal, or ignores
---@field has_mask_write? boolean it has answered that function

---@class m2m.ModbusBus
---@field address string
---@field private connection m2m.ModbusConnection
---@field private channel m2m.ModbusChannel
---@field private devices table<integer, m2m.ModbusDeviceState>
---@field private urgent m2m.Queue
---@field private routine m2m.Queue
---@field private urgent_run integer urgent jobs since the last routine one
---@field private idle? m2m.Future
---@field private current? m2m.ModbusJob the latest to have had its turn
---@field private worker? m2m.Task nil once it is closed
local Bus = {}
Bus.__index = Bus

-- So that endless writes cannot stop the polls.
local MAX_URGENT_RUN = 16
-- An absent device is left alone for this many times as long as it has held the bus.
local ABSENCE_FACTOR = 12
local MAX_WAITING = 4096

---A serial line is opened now, so that a wrong path shows at once. A peer may come later.
---@param where m2m.Address
---@param chosen m2m.ModbusFraming
---@return m2m.ModbusBus?
---@return string? message
---@return string? code
function Bus.open(where, chosen)
  local connection = Connection.new(where)
  if where.line then
    local is_open, message, code = connection:open(0)
    if not is_open then return nil, message, code end
  end
  local Channel = require(chosen.is_rtu and "m2m.modbus.client.rtu" or "m2m.modbus.client.tcp")
  local self = setmetatable({
    address = connection.address, connection = connection, channel = Channel.new(connection, chosen),
    devices = {}, urgent = Queue.new(), routine = Queue.new(), urgent_run = 0,
  }, Bus)
  self.worker = spawn(self.work, self)
  return self
end

---@param device integer
---@return m2m.ModbusDeviceState
function Bus:state_of(device)
  self.devices[device] = self.devices[device] or { lacks = {} }
  return self.devices[device]
end

---@param device integer
---@return number seconds for which polls of it would take too much from the devices that answer
function Bus:hold_off(device)
  local own = self:state_of(device)
  for _, other in pairs(own.is_absent and self.devices or {}) do
    if not other.is_absent then return math.max(0, own.polls_resume - clock.now()) end
  end
  return 0
end

---@param job m2m.ModbusJob
function Bus:submit(job)
  local queue = job.is_urgent and self.urgent or self.routine
  if not self.worker then
    job.outcome:resolve(nil, self.address .. " is closed", "closed")
    return
  end
  if queue:size() >= MAX_WAITING then
    local message = ("%d requests are waiting for %s"):format(MAX_WAITING, self.address)
    job.outcome:resolve(nil, message, "limit")
    return
  end
  queue:push(job)
  if self.idle then self.idle:resolve() end
end

---@private
---@return m2m.ModbusJob?
function Bus:next_job()
  local job = self.urgent_run < MAX_URGENT_RUN and self.urgent:pop()
  self.urgent_run = job and self.urgent_run + 1 or 0
  return job or self.routine:pop() or self.urgent:pop()
end

---@private
---@param job m2m.ModbusJob
---@return string? answer
---@return string? message
---@return string? code
function Bus:attempt(job)
  local connection = self.connection
  local is_open, message, code = connection:open(job.timing.timeout)
  if not is_open then return nil, message, code end
  local pause = connection.heard_at + job.timing.pause - clock.now()
  if pause > 0 then timers.sleep(pause) end
  if job.outcome.results or not connection.stream then return connection:loss() end
  local started = clock.now()
  local answer
  answer, message, code = self.channel:exchange(job)
  if code then return nil, message, code end
  local state = self:state_of(job.device)
  state.is_absent = not answer or pdu.means_absent(pdu.exception_of(answer))
  if state.is_absent then
    job.wasted = (job.wasted or 0) + clock.now() - started
    state.polls_resume = clock.now() + ABSENCE_FACTOR * job.wasted
  end
  if answer then return answer end
  return nil, ("no answer from device %d on %s"):format(job.device, self.address), "timeout"
end

---@private
---@param job m2m.ModbusJob
function Bus:run(job)
  self.current = job
  local answer, message, code = task.try("a Modbus request", self.attempt, self, job)
  if job.retries > 0 and (code == "timeout" or code == "closed") then
    job.retries = job.retries - 1
    self:submit(job)
    return
  end
  job.outcome:resolve(answer, message, code)
end

---@private
function Bus:work()
  while true do
    local job = self:next_job()
    if not job then
      self.idle = Future.new()
      self.idle:wait()
    elseif not job.outcome.results then
      self:run(job)
    end
  end
end

function Bus:close()
  if not self.worker then return end
  self.worker:cancel()
  self.worker = nil
  self.connection:close()
  local job = self.current or self:next_job()
  while job do
    self:submit(job)
    job = self:next_job()
  end
end

return Bus
