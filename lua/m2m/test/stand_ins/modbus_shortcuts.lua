-- Spares a simulation the work of Modbus that changes nothing, which would be most of a simulated day.
--
-- A device that is on answers the script's bus directly, with no framing and no time on the line. A mirror
-- does not read again what cannot have changed, nor look again for a device that cannot be back. Any other
-- request takes the whole way, and so times out as it would.
--
-- The classes that this changes are the simulation's own copies.

local Bus = require "m2m.modbus.client.bus"
local Poller = require "m2m.modbus.mirror.poller"
local addresses = require "m2m.net.address"
local clock = require "m2m.test.runtime.clock"
local framing = require "m2m.modbus.wire.framing"
local jobs = require "m2m.loop.jobs"
local timers = require "m2m.loop.timers"

local shortcuts = {}

-- A script that asks with no pause must see time pass, so it gets only so many direct answers at one time.
local MAX_DIRECT = 200

---@type m2m.SimulatedPeers
local peers

---@type table<string, m2m.Place>
local places = {}
local counted_at, count = 0, 0

---By block, the `version` of its device when it was last read.
---@type table<m2m.ModbusBlock, table>
local versions = setmetatable({}, { __mode = "k" })

local submit, poll, look_for_device = Bus.submit, Poller.poll, Poller.look_for_device

---@param address string
---@return m2m.Place
local function place_at(address)
  places[address] = places[address] or peers:place_at(assert(addresses.parse(address, framing.ADDRESSES)))
  return places[address]
end

---@param address string
---@param id integer
---@return m2m.SimulatedModbusDevice? device if it is on
local function find_device(address, id)
  local line = place_at(address).stand_in --[[@as m2m.SimulatedModbusLine?]]
  return line and line.find and line:find(id)
end

---@param bus m2m.ModbusBus
---@param job m2m.ModbusJob
local function submit_directly(bus, job)
  local device, now = find_device(bus.address, job.device), clock.now()
  counted_at, count = now, now == counted_at and count + 1 or 1
  -- Only the bus itself takes note that a device is back.
  if not device or count > MAX_DIRECT or bus:state_of(job.device).is_absent then
    submit(bus, job)
    return
  end
  local function answer()
    if not job.outcome.results then job.outcome:resolve(device:answer(job.request)) end
  end
  -- A watcher's write must not overtake the rest of the read that set it off.
  if job.is_urgent then jobs.defer(answer, true) else answer() end
end

---@param block m2m.ModbusBlock
---@param device m2m.SimulatedModbusDevice
---@return boolean? whether the mirror has the values that it would read
local function is_current(block, device)
  return block.is_read and versions[block] == device.version
end

---@param mirror table
---@param device m2m.SimulatedModbusDevice
---@return boolean whether a pass over its plan would change nothing
local function is_idle(mirror, device)
  local schedule = mirror.schedules[1]
  if mirror.schedules[2] or not schedule.is_read then return false end
  for _, block in ipairs(schedule.plan.blocks) do
    if not is_current(block, device) then return false end
  end
  return true
end

---Waits for the first pass that is due after the device has changed.
---@param schedule m2m.ModbusSchedule
---@param device m2m.SimulatedModbusDevice
local function skip_passes(schedule, device)
  device.version:wait()
  local passes = (clock.now() - schedule.due + clock.ROUNDING) // schedule.period + 1
  schedule.due = schedule.due + passes * schedule.period
  timers.sleep(schedule.due - clock.now())
end

---With `stale_after`, each of the passes that are skipped would have renewed the values.
---@param mirror table
---@param schedule m2m.ModbusSchedule
---@param device m2m.SimulatedModbusDevice
local function skip_renewals(mirror, schedule, device)
  local expires = schedule.expires
  schedule.expires = {}
  skip_passes(schedule, device)
  local time = schedule.due - schedule.period + schedule.lifetime
  for i in pairs(expires) do schedule.expires[i] = time end
  mirror.alarm:set(time)
end

---@param poller table
---@param plan m2m.ModbusPlan
---@param position integer
---@return string? absence
---@return boolean? has_recovered
local function poll_if_changed(poller, plan, position)
  local mirror, block = poller.sink, plan.blocks[position]
  local schedule, device = mirror.by_plan[plan], find_device(poller.client.address, poller.device)
  if not device then return poll(poller, plan, position) end
  local may_skip = position == 1 and is_idle(mirror, device)
  if not schedule.lifetime then
    if may_skip then skip_passes(schedule, device) end
    if is_current(block, device) then return nil end
  elseif may_skip and schedule.lifetime > schedule.period then
    skip_renewals(mirror, schedule, device)
  end
  versions[block] = device.version
  return poll(poller, plan, position)
end

---@param poller table
---@param plan m2m.ModbusPlan
---@return boolean is_back
local function look_after_change(poller, plan)
  local place = place_at(poller.client.address)
  local change = place.change
  if look_for_device(poller, plan) then return true end
  -- A stream, or a server of the script's own, may begin to answer at any time.
  local stand_in = place.stand_in --[[@as table?]]
  if stand_in and not stand_in.find or not stand_in and place.is_loopback then return false end
  if not find_device(poller.client.address, poller.device) then change:wait() end
  return false
end

---@param network m2m.SimulatedPeers
function shortcuts.install(network)
  peers = network
  rawset(Bus, "submit", submit_directly)
  rawset(Poller, "poll", poll_if_changed)
  rawset(Poller, "look_for_device", look_after_change)
end

return shortcuts
