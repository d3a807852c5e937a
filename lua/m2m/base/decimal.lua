-- Arithmetic on numbers as users write them. A float stands for the shortest decimal that reads as it,
-- so 20.1 less 20 is 0.1. A result is the float nearest to the exact one. Where that would take more than
-- 18 digits, it is what plain arithmetic gives.

local number = require("m2m.core").number

local decimal = {}

local MAX_DIGITS = 4e18 -- two of these add up within 64 bits

---@param value number
---@return integer? digits nil unless it is finite
---@return integer exponent of ten
local function split(value)
  local text = number.literal(value)
  if not text then return nil, 0 end
  local whole, fraction, exponent = text:match "^(-?%d+)%.?(%d*)[eE]?(.*)$"
  if fraction == "0" then fraction = "" end
  return number.parse_integer(whole .. fraction), (tonumber(exponent) or 0) - #fraction
end

---@param digits integer
---@param exponent integer
---@return number? value nil if no float is that large
local function join(digits, exponent)
  return (number.parse_float(("%de%d"):format(digits, exponent)))
end

---@param digits integer
---@param places integer
---@return integer? digits with that many zeros added; nil if they do not fit
local function shift(digits, places)
  if digits == 0 then return 0 end
  if math.abs(digits * 10.0 ^ places) > MAX_DIGITS then return nil end
  return digits * math.tointeger(10.0 ^ places)
end

---@param a number
---@param b number
---@return number difference an integer if both are, and it fits
function decimal.subtract(a, b)
  local plain = a * 1.0 - b
  if math.type(a) == "integer" and math.type(b) == "integer" then
    return (a - b < 0) == (a < b) and a - b or plain
  end
  local left, left_exponent = split(a)
  local right, right_exponent = split(b)
  if not (left and right) then return plain end
  local exponent = math.min(left_exponent, right_exponent)
  local minuend, subtrahend = shift(left, left_exponent - exponent), shift(right, right_exponent - exponent)
  return minuend and subtrahend and join(minuend - subtrahend, exponent) or plain
end

---@param a number
---@param b number
---@return number product a float
function decimal.multiply(a, b)
  local left, left_exponent = split(a)
  local right, right_exponent = split(b)
  local fits = left and right and math.abs(left * 1.0 * right) <= MAX_DIGITS
  return fits and join(left * right, left_exponent + right_exponent) or a * 1.0 * b
end

---@param a number
---@param b number
---@param limit number
---@return boolean whether they are at most that far apart; false for NaN
function decimal.is_within(a, b, limit)
  if a < b then a, b = b, a end
  local distance = a * 1.0 - b
  -- Only a distance within rounding of the limit is worth the exact sum.
  local rounding = (distance + (a < 0 and a * -1.0 or a)) * 0x1p-49
  if distance < limit - rounding then return true end
  if distance > limit + rounding then return false end
  return decimal.subtract(a, b) <= limit
end

---@param value any
---@return boolean whether it has a fraction, and is exactly a 32-bit float
function decimal.is_f32(value)
  if math.type(value) ~= "float" or math.abs(value) >= 0x1p23 or value % 1 == 0 then return false end
  return string.unpack("f", string.pack("f", value)) == value
end

---@param value number
---@return number value 0.1 for the 32-bit float 0.100000001490116; unchanged unless `is_f32`
function decimal.of_f32(value)
  if not decimal.is_f32(value) then return value end
  return (number.parse_float(number.literal(value, 32)))
end

return decimal
