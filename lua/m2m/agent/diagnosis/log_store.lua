-- The recent log in the state directory, with a bound on what it costs the flash.
--
-- An entry has left the process when `append` returns, so no crash loses it. It goes to the disk if the
-- two limits below allow, and otherwise to the buffer. While the buffer has entries, all later ones join
-- them, so the log is always the disk's files and then the buffer's. Only the holder of `control.lock`
-- writes.

local LogBuffer = require "m2m.agent.diagnosis.log_buffer"
local LogFile = require "m2m.agent.diagnosis.log_file"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.LogStore
---@field private folder string
---@field private file m2m.LogFile
---@field private buffer m2m.LogBuffer
---@field private rotate_at number the earliest time for a new file
---@field private burst_ends number
---@field private paid_until number when the bursts so far would have been due, at their steady rate
---@field private retry_at? number when to try the disk again; nil unless the buffer is in use
---@field private timer? uv.uv_timer_t
---@field private has_complained? boolean
local LogStore = { FILE = "recent.log" }
LogStore.__index = LogStore

-- The limit on text: one file an hour.
local FILE_SIZE, ROTATION_PERIOD = 128 << 10, 3600
-- The limit on pages, since a short line costs a whole one. The kernel gathers the writes of a burst.
local BURST_LENGTH, BURST_PERIOD, SPARE_BURSTS = 5, 120, 30
-- The room that the outbox's reserve gives up on a full disk is not for the log.
local LEAST_FREE = 512 << 10

---@type m2m.LogStore?
local current

---@param folder string the state directory
---@return m2m.LogStore
function LogStore.new(folder)
  local file, buffer, now = LogFile.new(folder .. "/" .. LogStore.FILE), LogBuffer.new(folder), clock.now()
  -- The limit on text must hold for an agent that keeps crashing, too.
  local age = file:age() or -1
  return setmetatable({
    folder = folder, file = file, buffer = buffer, burst_ends = now, paid_until = now,
    rotate_at = age >= 0 and now + ROTATION_PERIOD - age or now, retry_at = buffer:exists() and now or nil,
  }, LogStore)
end

---@param folder string
---@return m2m.LogStore store the one of this process
function LogStore.of(folder)
  current = current or LogStore.new(folder)
  return current
end

---For a process that is not the agent. It fails while one runs.
---@param state? string the directory, if one is named
---@param entry string
---@return boolean is_stored
function LogStore.append_once(state, entry)
  local directory = require "m2m.state.directory"
  directory.chosen = state
  local held = directory.lock "control.lock"
  if not held then return false end
  local lock = held.lock --[[@as m2m.Resource]]
  local _ <close> = setmetatable({}, { __close = function() lock:close() end })
  local store = LogStore.new(held.path)
  local is_stored = store:append(entry)
  store:release()
  return is_stored
end

---@private
---@return boolean
function LogStore:is_disk_full()
  local disk = uv.fs_statfs(self.folder)
  -- Some file systems report no size at all.
  return disk ~= nil and disk.blocks > 0 and disk.bavail * 1.0 * disk.bsize < LEAST_FREE
end

---It bypasses the store, so a fault of the disk cannot loop through the log.
---@private
---@param problem? string
---@return number retry_at
function LogStore:fail(problem)
  if not self.has_complained then
    self.has_complained = true
    local message = ("log: cannot write %s, so entries wait in memory: %s"):format(self.file.path, problem)
    self.buffer:append(log.format("warn", message))
    log.sink("warn", message)
  end
  return clock.now() + BURST_PERIOD
end

---@private
---@param text string
---@return number? retry_at if it was not written
function LogStore:write(text)
  local now = clock.now()
  if now >= self.burst_ends then
    local allowed_at = self.paid_until - SPARE_BURSTS * BURST_PERIOD
    if now < allowed_at then return allowed_at end
    if self:is_disk_full() then return self:fail "the disk is nearly full" end
    self.burst_ends, self.paid_until = now + BURST_LENGTH, math.max(self.paid_until, now) + BURST_PERIOD
    self.file:close() -- someone may have removed it
  end
  local size, problem = self.file:measure()
  if not size then return self:fail(problem) end
  if size + #text > FILE_SIZE then
    if now < self.rotate_at then return self.rotate_at end
    local is_rotated, cause = self.file:rotate()
    if not is_rotated then return self:fail(cause) end
    self.rotate_at = now + ROTATION_PERIOD
  end
  size, problem = self.file:append(text)
  if not size then return self:fail(problem) end
end

---The timer does not keep the loop running.
---@private
---@param time? number
function LogStore:retry(time)
  self.retry_at = time
  if not time then return end
  if not self.timer then
    self.timer = resources.handle(uv.new_timer())
    self.timer:unref()
  end
  uv.update_time()
  self.timer:start(math.ceil(math.max(0, time - clock.now()) * 1000) + 1, 0, function()
    if self.retry_at then pcall(self.flush, self) end
  end)
end

---Moves the buffer to the disk, if the limits allow.
---@private
function LogStore:flush()
  local text = self.buffer:read()
  local retry_at = text ~= "" and self:write(text) or nil
  if not retry_at then self.buffer:clear() end
  self:retry(retry_at)
end

---@param entry string
---@return boolean is_stored
function LogStore:append(entry)
  if self.retry_at and clock.now() >= self.retry_at then self:flush() end
  if not self.retry_at then self:retry(self:write(entry)) end
  return not self.retry_at or self.buffer:append(entry)
end

---@return string text all that is kept, oldest first, and perhaps damaged
function LogStore:read()
  local older, newer = self.file:read()
  return older .. newer .. self.buffer:read()
end

---Closes its files, and leaves the buffer for the next process.
function LogStore:release()
  self.file:close()
  self.buffer:close()
  if self.timer then resources.close_handle(self.timer) end
  self.timer = nil
end

---For a clean stop, which the machine's own may follow: the buffer goes to the disk whatever the limits.
function LogStore:close()
  self.rotate_at, self.paid_until = -math.huge, -math.huge
  if self.retry_at then self:flush() end
  self:release()
end

return LogStore
