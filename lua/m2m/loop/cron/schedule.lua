-- When a cron line fires. A civil time is what the local clock shows, in seconds as if it were UTC.
-- The C library is only asked to turn POSIX times into local ones, since the way back is ambiguous.

---@class m2m.Schedule: m2m.CronFields
local Schedule = {}
Schedule.__index = Schedule

local MINUTE, HOUR, DAY = 60, 3600, 86400

---@param fields m2m.CronFields
---@return m2m.Schedule
function Schedule.new(fields)
  return setmetatable(fields, Schedule)
end

---@param time integer
---@return integer seconds that local time is ahead of UTC
local function offset_at(time)
  local here, utc = os.date("*t", time), os.date("!*t", time)
  local days = here.year == utc.year and here.yday - utc.yday or here.year - utc.year
  return days * DAY + (here.hour - utc.hour) * HOUR + (here.min - utc.min) * MINUTE + here.sec - utc.sec
end

---@param after integer
---@param up_to integer
---@param offset integer
---@return integer? time the first between them that has another offset
local function find_change(after, up_to, offset)
  local low, high = after, math.min(after + DAY, up_to)
  while offset_at(high) == offset do
    if high == up_to then return nil end
    low, high = high, math.min(high + DAY, up_to)
  end
  while high - low > 1 do
    local middle = (low + high) // 2
    if offset_at(middle) == offset then low = middle else high = middle end
  end
  return high
end

---@param time integer
---@param offset integer at that time
---@return boolean is_repeat the local clock showed the same before it was put back
local function is_repeat(time, offset)
  local earlier = offset_at(time - DAY)
  return earlier > offset and offset_at(time - (earlier - offset)) == earlier
end

---@private
---@param date osdate
---@return boolean?
function Schedule:has_day(date)
  if not self.months[date.month] then return false end
  if self.either_day then return self.days[date.day] or self.weekdays[date.wday - 1] end
  return self.days[date.day] and self.weekdays[date.wday - 1]
end

---@private
---@param civil integer
---@return integer civil the first later one that the line allows
function Schedule:next_civil(civil)
  local unit = MINUTE
  repeat
    civil = civil - civil % unit + unit
    local date = os.date("!*t", civil)
    unit = not self:has_day(date) and DAY or not self.hours[date.hour] and HOUR
      or not self.minutes[date.min] and MINUTE
  until not unit
  return civil
end

---When the clock is put forward, the times that it skips come to one run at the change, unless the
---line runs in every hour anyway. When it is put back, only a frequent line runs again.
---@param time number POSIX
---@return integer time the first later one at which the line fires
function Schedule:next(time)
  time = math.floor(time)
  local offset = offset_at(time)
  while true do
    local civil = self:next_civil(time + offset)
    local change = find_change(time, civil - offset, offset)
    if change then
      time, offset = change - 1, offset_at(change)
      if civil < change + offset and not self.every_hour then return change end
    else
      time = civil - offset
      if self.is_frequent or not is_repeat(time, offset) then return time end
    end
  end
end

return Schedule
