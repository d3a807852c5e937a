-- The option `precision` of a push. Each value is rounded by itself, so the error never adds up.

local bysant = require "m2m.bysant"
local decimal = require "m2m.base.decimal"

local rounding = {}

---@param value number
---@param step number
---@return integer steps the nearest whole number of them; a half goes up
local function count_steps(value, step)
  local ratio = value / step
  local below = math.floor(ratio)
  local excess = ratio - below - 0.5
  -- In floats, 0.15 / 0.1 falls just short of the half that it is.
  if math.abs(excess) <= math.abs(ratio) * 0x1p-50 and math.abs(ratio) < 2 ^ 40 then
    excess = value - decimal.multiply(below + 0.5, step)
  end
  return excess < 0 and below or below + 1
end

---@param value any
---@param step number
---@return any value unchanged unless it is a finite number
local function round(value, step)
  if math.type(value) == "integer" and step <= 1 then return value end
  local can_round = type(value) == "number" and math.abs(value / step) < 2 ^ 52 -- not NaN either
  if not can_round then return value end
  local steps, whole = count_steps(value, step), math.tointeger(step)
  if whole then return math.abs(steps * 1.0 * whole) < 2 ^ 63 and steps * whole or value end
  -- Dividing by a power of ten gives the float that the decimal reads as; multiplying may not.
  for digits = 1, 9 do
    local units = math.floor(step * 10 ^ digits + 0.5)
    if units / 10 ^ digits == step then return steps * 1.0 * units / 10 ^ digits end
  end
  return decimal.multiply(steps, step)
end

---@param value any
---@param key? string|integer with dots, as the receiver sees it; only a precision by key needs it
---@param precision number|table<string, number> a key's is also for all that is under it
---@param parents table<table, true?> a cycle is left for the encoder to refuse
---@return any
local function round_all(value, key, precision, parents)
  if type(precision) == "table" then precision = precision[key] or precision end
  if type(value) ~= "table" then return type(precision) == "number" and round(value, precision) or value end
  local kind = bysant.type(value)
  if kind ~= "map" and kind ~= "list" or parents[value] then return value end
  local copy = kind == "map" and bysant.map() or {}
  parents[value] = true
  for name, member in pairs(value) do
    local member_key = type(precision) == "table" and ("%s.%s"):format(key, name) or nil
    copy[name] = round_all(member, member_key, precision, parents)
  end
  parents[value] = nil
  return copy
end

---@param body table is changed, but the tables in it are not
---@param precision number|table<string, number> one number is for every key but the timestamp
function rounding.apply(body, precision)
  local parents = {}
  for key, value in pairs(body) do
    local is_exempt = type(precision) == "number" and (key == "timestamp" or key == "timestamps")
    if not is_exempt then body[key] = round_all(value, key, precision, parents) end
  end
end

return rounding
