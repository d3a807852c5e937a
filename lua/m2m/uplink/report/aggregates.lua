-- A report's option `aggregate`: which aggregates each leaf has, and the paths that they are sent at.

local null = require("m2m.core").bysant.null

---@class m2m.ReportAggregates
---@field is_weighted boolean whether any leaf has a `time_mean`
---@field private report m2m.Report
---@field private option m2m.Aggregates|table<string, m2m.Aggregates>
local Aggregates = {}
Aggregates.__index = Aggregates

---@param aggregates? m2m.Aggregates|table<string, m2m.Aggregates>
---@return boolean
local function has_time_mean(aggregates)
  if type(aggregates) ~= "table" then return aggregates == "time_mean" end
  for _, member in pairs(aggregates) do
    if has_time_mean(member) then return true end
  end
  return false
end

---@param report m2m.Report
---@param option m2m.Aggregates|table<string, m2m.Aggregates>
---@return m2m.ReportAggregates
function Aggregates.new(report, option)
  return setmetatable({ report = report, option = option, is_weighted = has_time_mean(option) }, Aggregates)
end

---@param leaf string
---@return boolean
function Aggregates:has_time_mean(leaf)
  return has_time_mean(self.report:setting_for(self.option, leaf))
end

---A single aggregate is sent at the leaf's path, and several each add their name to it.
---@param leaf string
---@param is_numeric boolean
---@return table<m2m.Aggregate, string> paths
function Aggregates:paths_of(leaf, is_numeric)
  if not is_numeric then return { last = leaf } end
  local names = self.report:setting_for(self.option, leaf) or "last"
  if type(names) == "string" then return { [names] = leaf } end
  if #names == 1 then return { [names[1]] = leaf } end
  local paths = {}
  for _, name in ipairs(names) do paths[name] = leaf .. "." .. name end
  return paths
end

---@param leaf string
---@param values m2m.Sample gets a null for each of the leaf's aggregates
function Aggregates:add_nulls(leaf, values)
  local is_numeric = self.report.sampler:may_be_number(leaf)
  for _, path in pairs(self:paths_of(leaf, is_numeric)) do values[path] = null end
end

return Aggregates
