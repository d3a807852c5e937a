-- What one leaf's samples in a window come to, in constant memory.

---@class m2m.Tally
---@field private last m2m.Value
---@field private count integer of the finite numbers, which alone make up the other fields
---@field private min? number
---@field private max? number
---@field private integers integer their sum, which wraps around
---@field private wraps integer how often it has, upwards less downwards
---@field private floats? number their sum
local Tally = {}
Tally.__index = Tally

---@return m2m.Tally
function Tally.new()
  return setmetatable({ count = 0, integers = 0, wraps = 0 }, Tally)
end

---@param value m2m.Value
function Tally:add(value)
  self.last = value
  if type(value) ~= "number" or value - value ~= 0 then return end
  self.count = self.count + 1
  self.min, self.max = math.min(self.min or value, value), math.max(self.max or value, value)
  if math.type(value) == "float" then
    self.floats = (self.floats or 0) + value
    return
  end
  local sum = self.integers + value
  if (sum < self.integers) ~= (value < 0) then self.wraps = self.wraps + (value < 0 and -1 or 1) end
  self.integers = sum
end

---@private
---@return number sum an integer if all the numbers were, and it fits
function Tally:sum()
  if self.wraps == 0 and not self.floats then return self.integers end
  return self.wraps * 2.0 ^ 64 + self.integers + (self.floats or 0)
end

---@param name m2m.Aggregate
---@return m2m.Value? value nil if it needs a finite number, and there was none
function Tally:aggregate(name)
  if name == "last" then return self.last end
  if self.count == 0 then return nil end
  if name == "sum" then return self:sum() end
  if name ~= "mean" then return self[name] end
  -- Rounding must not make the mean of equal values differ from them.
  return math.min(math.max(self:sum() / self.count, self.min), self.max) * 1.0
end

---@return boolean has_numbers false for a leaf of strings or booleans
function Tally:has_numbers()
  return self.count > 0 or type(self.last) == "number"
end

return Tally
