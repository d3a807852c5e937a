-- Reads a cron line into the sets of minutes, hours, days, months and weekdays that it allows.

local lpeg = require "m2m.base.need" "lpeg"

---@class m2m.CronFields
---@field minutes table<integer, true>
---@field hours table<integer, true>
---@field days table<integer, true>
---@field months table<integer, true>
---@field weekdays table<integer, true> from 0, which is Sunday
---@field either_day boolean a day may match `days` or `weekdays`, and need not match both
---@field every_hour boolean
---@field is_frequent boolean it names a rhythm, and not times of day

---@class m2m.CronField
---@field key string in m2m.CronFields
---@field label string
---@field min integer
---@field max integer
---@field names? string[] from `min` on

---@type m2m.CronField[]
local FIELDS = {
  { key = "minutes", label = "minute", min = 0, max = 59 },
  { key = "hours", label = "hour", min = 0, max = 23 },
  { key = "days", label = "day of the month", min = 1, max = 31 },
  { key = "months", label = "month", min = 1, max = 12, names = {
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october",
    "november", "december",
  } },
  { key = "weekdays", label = "day of the week", min = 0, max = 7, names = {
    "sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday",
  } },
}
local NICKNAMES = {
  ["@yearly"] = "0 0 1 1 *", ["@annually"] = "0 0 1 1 *", ["@monthly"] = "0 0 1 * *",
  ["@weekly"] = "0 0 * * 0", ["@daily"] = "0 0 * * *", ["@midnight"] = "0 0 * * *",
  ["@hourly"] = "0 * * * *",
}
local MONTH_LENGTHS = { 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31 }

local digits = lpeg.R "09" ^ 1
local word = digits + lpeg.R("az", "AZ") ^ 1
local range = "*" + lpeg.Cg(word, "first") * ("-" * lpeg.Cg(word, "last")) ^ -1
local item = lpeg.Ct(range * ("/" * lpeg.Cg(digits, "step")) ^ -1)
local list = lpeg.Ct(item * ("," * item) ^ 0) * -1

---@param field m2m.CronField
---@param text string
---@return integer? value
---@return string? problem
local function read_value(field, text)
  local number, lower = tonumber(text), text:lower()
  if number and number >= field.min and number <= field.max then return number end
  for i, name in ipairs(field.names or {}) do
    if lower == name or lower == name:sub(1, 3) then return field.min + i - 1 end
  end
  local or_name = field.names and (", or a name such as %s"):format(field.names[1]:sub(1, 3)) or ""
  return nil, ("must be from %d to %d%s, not '%s'"):format(field.min, field.max, or_name, text)
end

---@param field m2m.CronField
---@param parts {first: string?, last: string?, step: string?}
---@return integer? first
---@return integer|string last or the problem
local function read_range(field, parts)
  if not parts.first then return field.min, field.max end
  local first, problem = read_value(field, parts.first)
  if not first then return nil, problem end
  if not parts.last then return first, parts.step and field.max or first end
  local last
  last, problem = read_value(field, parts.last)
  if not last then return nil, problem end
  if field.key == "weekdays" and last == 0 and first > 0 then last = 7 end -- as in "fri-sun"
  if first > last then return nil, ("has the backward range %s-%s"):format(parts.first, parts.last) end
  return first, last
end

---@param field m2m.CronField
---@param text string
---@return table<integer, true>? allowed
---@return string? problem
local function read_field(field, text)
  local items, allowed = list:match(text), {}
  if not items then return nil, ("must be a list of values, ranges or *, not '%s'"):format(text) end
  for _, parts in ipairs(items) do
    local first, last = read_range(field, parts)
    if not first then return nil, last end
    local step, span = tonumber(parts.step or "1"), field.max - field.min + 1
    if step < 1 or step > span then
      return nil, ("must have a step from 1 to %d, not %s"):format(span, parts.step)
    end
    for value = first, last, step do allowed[value] = true end
  end
  return allowed
end

---Every date falls on each weekday in some year, so only the months' lengths can rule a line out.
---@param fields m2m.CronFields
---@return boolean
local function can_fire(fields)
  for month in pairs(fields.months) do
    for day in pairs(fields.days) do
      if day <= MONTH_LENGTHS[month] then return true end
    end
  end
  return fields.either_day
end

---@param line string
---@return string[]? texts of the five fields
---@return string? problem
local function split(line)
  local texts = {}
  for text in line:gmatch "[^ \t\r\n]+" do texts[#texts + 1] = text end
  if #texts == #FIELDS then return texts end
  if #texts ~= 1 or texts[1]:sub(1, 1) ~= "@" then
    return nil, ("it needs 5 fields (minute, hour, day, month, weekday), and has %d"):format(#texts)
  end
  local meaning = NICKNAMES[texts[1]:lower()]
  if meaning then return split(meaning) end
  return nil, "it is none of @hourly, @daily, @midnight, @weekly, @monthly, @yearly and @annually"
end

---@param line string
---@return m2m.CronFields?
---@return string? problem
return function(line)
  local texts, problem = split(line)
  if not texts then return nil, problem end
  local fields = { every_hour = true }
  for i, field in ipairs(FIELDS) do
    fields[field.key], problem = read_field(field, texts[i])
    if problem then return nil, ("its %s %s"):format(field.label, problem) end
  end
  fields.weekdays[0] = fields.weekdays[0] or fields.weekdays[7]
  fields.either_day = not texts[3]:find "^%*" and not texts[5]:find "^%*"
  for hour = 0, 23 do fields.every_hour = fields.every_hour and fields.hours[hour] == true end
  fields.is_frequent = fields.every_hour or (texts[1] .. texts[2]):find "[*/]" ~= nil
  if can_fire(fields) then return fields end
  return nil, "its day of the month is in none of its months, so it would never fire"
end
