-- The running statistics of one leaf in a window. It has no clock: times are given, in milliseconds.

---@alias m2m.Aggregate "min"|"max"|"mean"|"sum"|"last"|"time_mean"
---@alias m2m.Aggregates m2m.Aggregate|m2m.Aggregate[]

---@class m2m.Accumulator
---@field private last? m2m.Value
---@field private count integer of the finite numbers, which alone make up the other fields
---@field private min? number
---@field private max? number
---@field private integers integer their sum, which wraps around
---@field private wraps integer how often it has, upwards less downwards
---@field private floats? number their sum
---@field private standing? number it is in `min` and `max`, but not in `count` or the sums
---@field private held? number the finite value that has stood from `since`
---@field private since? integer
---@field private area number each value that has stood, less `origin`, by its time
---@field private span integer the sum of those times
---@field private origin? number the first of those values, so that the mean of equal ones is exact
local Accumulator = {}
Accumulator.__index = Accumulator

---@param value any
---@return boolean
local function is_finite(value)
  -- An infinity less itself is NaN, as NaN is.
  return type(value) == "number" and value - value == 0
end

---@param standing any
---@return m2m.Accumulator
function Accumulator.new(standing)
  local self = setmetatable({ count = 0, integers = 0, wraps = 0, area = 0.0, span = 0 }, Accumulator)
  self.last = standing
  if is_finite(standing) then
    self.standing, self.min, self.max = standing, standing, standing
  end
  return self
end

---@param value any
function Accumulator:add(value)
  self.last = value
  if not is_finite(value) then return end
  self.count = self.count + 1
  self.min, self.max = math.min(self.min or value, value), math.max(self.max or value, value)
  if math.type(value) == "float" then
    self.floats = (self.floats or 0) + value
    return
  end
  local sum = self.integers + value
  if value > 0 and sum < self.integers then self.wraps = self.wraps + 1 end
  if value < 0 and sum > self.integers then self.wraps = self.wraps - 1 end
  self.integers = sum
end

---Counts the time for which the last value stood, towards `time_mean`.
---@param value any that stands from now; no time counts unless it is a finite number
---@param time integer
function Accumulator:hold(value, time)
  if self.held and time > self.since then
    self.origin = self.origin or self.held * 1.0
    self.area = self.area + (self.held - self.origin) * (time - self.since)
    self.span = self.span + time - self.since
  end
  self.held, self.since = is_finite(value) and value or nil, time
end

---@private
---@return number sum an integer if all the numbers were, and it fits
function Accumulator:sum()
  if self.wraps == 0 and not self.floats then return self.integers end
  return self.wraps * 2.0 ^ 64 + self.integers + (self.floats or 0)
end

---@param name m2m.Aggregate
---@return m2m.Value? value nil if it needs a finite number, and there was none
function Accumulator:aggregate(name)
  if name == "last" then return self.last end
  if name == "min" then return self.min end
  if name == "max" then return self.max end
  if name == "time_mean" and self.span > 0 then return self.origin + self.area / self.span end
  if self.count == 0 then return name ~= "sum" and self.standing and self.standing * 1.0 or nil end
  if name == "sum" then return self:sum() end
  local mean = self:sum() / self.count
  if self.standing then mean = (self:sum() * 1.0 + self.standing) / (self.count + 1) end
  -- Rounding must not make the mean of equal values differ from them.
  return math.min(math.max(mean, self.min), self.max) * 1.0
end

---@return boolean is_numeric false for a leaf of strings or booleans
function Accumulator:is_numeric()
  return self.count > 0 or self.span > 0 or type(self.last) == "number"
end

return Accumulator
