-- Expands M3DA's two compressed forms of a column into plain lists.

local bysant = require "m2m.bysant"

local vectors = {}

local DELTAS, QUASI_PERIODIC = 3, 4

---A factor of 0.1 means tenths, but is not exactly one tenth: dividing by 10 gives 21.8 where
---multiplying gives 21.800000000000001. A peer may have rounded the factor to 32 bits.
---@param factor number
---@return number? divisor
local function divisor_of(factor)
  if factor == 0 or math.abs(factor) >= 1 then return nil end
  local divisor = (1 / factor + 0.5) // 1
  local exact = 1 / divisor
  return (exact == factor or string.unpack("f", string.pack("f", exact)) == factor) and divisor or nil
end

---@param factor number
---@param start number
---@param deltas number[]
---@return number[]
local function expand_deltas(factor, start, deltas)
  local column, sum, divisor = {}, start, divisor_of(factor)
  for i = 0, #deltas do
    sum = sum + (deltas[i] or 0)
    column[i + 1] = divisor and sum / divisor or sum * factor
  end
  return column
end

---@param shifts number[]
---@return number? count of the values that they stand for
local function count_periodic(shifts)
  if #shifts % 2 == 0 then return nil end
  local count = 0.0 -- a float cannot wrap around
  for i = 1, #shifts, 2 do
    if shifts[i] < 0 or shifts[i] % 1 ~= 0 then return nil end
    count = count + shifts[i] + 1
  end
  return count
end

---@param period number
---@param start number
---@param shifts number[]
---@return number[]
local function expand_periodic(period, start, shifts)
  local column, count = { start }, 1
  for i = 1, #shifts, 2 do
    local shift = shifts[i + 1]
    for _ = 1, shifts[i] + (shift and 1 or 0) do
      column[count + 1], count = column[count] + period, count + 1
    end
    if shift then column[count] = column[count] + shift end
  end
  return column
end

---@param list any
---@return boolean
local function is_numbers(list)
  if bysant.type(list) ~= "list" then return false end
  for i = 1, #list do
    if type(list[i]) ~= "number" then return false end
  end
  return true
end

---@param object m2m.BysantObject
---@return boolean
function vectors.is_vector(object)
  return not object.definition and (object.class == DELTAS or object.class == QUASI_PERIODIC)
end

---@param vector m2m.BysantObject
---@param allowance integer how many values it may add to those that it was sent as
---@return number[]? column
---@return integer|string allowance that is left, or the problem
function vectors.expand(vector, allowance)
  local step, start, list = table.unpack(vector.fields)
  if type(step) ~= "number" or type(start) ~= "number" or not is_numbers(list) then
    return nil, "a vector must hold numbers"
  end
  if vector.class == DELTAS then return expand_deltas(step, start, list), allowance end
  local count = count_periodic(list)
  if not count then return nil, "a QuasiPeriodicVector has wrong counts" end
  if count - #list > allowance then return nil, "too many values" end
  return expand_periodic(step, start, list), allowance - math.tointeger(count) + #list
end

---@param body table flat
---@param allowance integer for each vector
---@return table body in which a vector that is longer, or wrong, stays as it is
function vectors.expand_short(body, allowance)
  local expanded = {}
  for key, value in pairs(body) do
    local is_vector = bysant.type(value) == "object" and vectors.is_vector(value)
    expanded[key] = is_vector and vectors.expand(value, allowance) or value
  end
  return expanded
end

return vectors
