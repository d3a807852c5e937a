-- The options of uplink:report: what each may be, and which go together.

local check = require "m2m.base.check"
local paths = require "m2m.tree.path"

local options = {}

---@alias m2m.Aggregate "min"|"max"|"mean"|"sum"|"last"
---@alias m2m.Aggregates m2m.Aggregate|m2m.Aggregate[]

---@class m2m.ReportOptions
---@field period? number
---@field on_change? boolean
---@field deadband? number|table<string, number>
---@field window? number
---@field aggregate? m2m.Aggregates|table<string, m2m.Aggregates>

local AGGREGATE = check.one_of("min", "max", "mean", "sum", "last")

---@param option any
---@return boolean
local function is_by_key(option)
  return type(option) == "table" and type((next(option))) == "string"
end

---@param test fun(value: any): any
---@return fun(option: any): any test of one such value, or of such values by key
local function one_or_by_key(test)
  return function(option)
    if not is_by_key(option) then return test(option) end
    for key, value in pairs(option) do
      if type(key) ~= "string" or not test(value) then return false end
    end
    return true
  end
end

---@param names any
---@return boolean?
local function are_aggregates(names)
  if type(names) ~= "table" then return AGGREGATE.test(names) end
  local seen, count = {}, 0
  for _, name in pairs(names) do
    count = count + 1
    if names[count] == nil or seen[name] or not AGGREGATE.test(name) then return false end
    seen[name] = true
  end
  return count > 0
end

options.EXPECTED = {
  period = check.period, on_change = check.boolean, window = check.period,
  deadband = check.expect("a number, 0 or more, or such numbers by key", one_or_by_key(check.seconds.test)),
  aggregate = check.expect(AGGREGATE.wanted .. ", a list of those, or either by key",
    one_or_by_key(are_aggregates)),
}
options.EXPECTED.aggregate.choices = AGGREGATE.choices

---@param given m2m.ReportOptions
---@return string? problem
function options.find_contradiction(given)
  if given.window and not given.aggregate then return "'window' needs 'aggregate'" end
  if given.aggregate and not given.window then return "'aggregate' needs 'window'" end
  if given.on_change ~= false then return nil end
  if given.deadband then return "'deadband' sends only changes, so 'on_change' cannot be false" end
  if not (given.period or given.window) then return "'on_change' is false, so it needs 'period'" end
end

---@generic T
---@param option T|table<string, T>
---@param key string in a body; what is given for a branch is for all that is under it
---@return T?
function options.for_key(option, key)
  if not is_by_key(option) then return option end
  while key ~= "" and option[key] == nil do key = paths.split(key) end
  return option[key]
end

---@param option any
---@return table<string, any> keys that it names
function options.keys_of(option)
  return is_by_key(option) and option or {}
end

return options
