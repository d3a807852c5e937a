-- Checks what users pass. Misuse raises an error that points at their line, not ours.

local check = {}

---What a value has to be.
---@class m2m.Expectation
---@field wanted string as in "must be ..."
---@field test fun(value: any): any, any?
---@field choices? string[]

-- The name may be a peer's, and comparing takes time for each of its bytes.
local MAX_COMPARED <const> = 128
local MAX_LISTED <const> = 32

local OWN_SOURCE = debug.getinfo(1, "S").source:gsub("base/check%.lua$", "")

---How the name of each of our own chunks starts.
check.OWN_SOURCE = OWN_SOURCE

---Raises an error at the nearest code that is not ours, or with no position if there is none.
---@param format string
---@param ... any
function check.misuse(format, ...)
  local level = 1
  repeat
    level = level + 1
    local frame = debug.getinfo(level, "S")
  until not frame or frame.what ~= "C" and frame.source:sub(1, #OWN_SOURCE) ~= OWN_SOURCE
  error(format:format(...), level)
end

---@param a string
---@param b string
---@return integer edits the fewest insertions, deletions and changes that turn one into the other
local function distance(a, b)
  local above = {}
  for j = 0, #b do above[j] = j end
  for i = 1, #a do
    local row = { [0] = i }
    for j = 1, #b do
      local change = above[j - 1] + (a:byte(i) == b:byte(j) and 0 or 1)
      row[j] = math.min(change, above[j] + 1, row[j - 1] + 1)
    end
    above = row
  end
  return above[#b]
end

---@param name string
---@param known table<string, any>
---@return string hint that names the nearest key of `known`, or all if none is near; empty if it has none
function check.suggestion(name, known)
  name = name:sub(1, MAX_COMPARED):lower()
  local names, best, least = check.sorted_keys(known), nil, math.huge
  for _, candidate in ipairs(names) do
    local edits = distance(name, candidate:lower())
    if edits < least then best, least = candidate, edits end
  end
  if not best then return "" end
  if least <= #name // 2 then return ("; did you mean '%s'?"):format(best) end
  if #names > MAX_LISTED then return ("; the nearest is '%s'"):format(best) end
  return "; it is none of " .. table.concat(names, ", ")
end

---@param wanted string
---@param test fun(value: any): any, any?
---@return m2m.Expectation
function check.expect(wanted, test)
  return { wanted = wanted, test = test }
end

---@param name type
---@return m2m.Expectation
local function of_type(name)
  return check.expect("a " .. name, function(value) return type(value) == name end)
end

check.boolean, check.string, check.table = of_type "boolean", of_type "string", of_type "table"
check.func = of_type "function"
check.any = check.expect("any value", function() return true end)
check.number = check.expect("a number", function(v) return type(v) == "number" and v == v end)
check.text = check.expect("a string that is not empty", function(v)
  return type(v) == "string" and v ~= ""
end)
check.list = check.expect("a list, with no gap and no other key", function(v)
  if type(v) ~= "table" then return false end
  local count = 0
  for _ in pairs(v) do
    count = count + 1
    if v[count] == nil then return false end
  end
  return true
end)
check.seconds = check.expect("a number of seconds, 0 or more", function(v)
  return type(v) == "number" and v >= 0
end)
check.period = check.expect("a number of seconds above 0", function(v)
  return type(v) == "number" and v > 0
end)

---@param min integer
---@param max integer
---@return m2m.Expectation
function check.integer(min, max)
  return check.expect(("an integer from %d to %d"):format(min, max), function(v)
    return type(v) == "number" and v >= min and v <= max and v % 1 == 0
  end)
end

---@param ... string
---@return m2m.Expectation
function check.one_of(...)
  local choices, allowed = { ... }, {}
  for _, choice in ipairs(choices) do allowed[choice] = true end
  local wanted = "one of " .. table.concat(choices, ", ")
  return { wanted = wanted, test = function(value) return allowed[value] end, choices = choices }
end

---@param class table a metatable
---@param wanted string
---@return m2m.Expectation
function check.instance(class, wanted)
  return check.expect(wanted, function(value) return getmetatable(value) == class end)
end

---@param ... table
---@return table merged new, with the keys of them all
function check.merge(...)
  local merged = {}
  for _, options in ipairs { ... } do
    for name, value in pairs(options) do merged[name] = value end
  end
  return merged
end

---@generic K
---@param map table<K, any> whose keys are all strings, or all numbers
---@return K[]
function check.sorted_keys(map)
  local keys = {}
  for key in pairs(map) do keys[#keys + 1] = key end
  table.sort(keys)
  return keys
end

---Makes a class's public methods say so when they are called with a dot.
---@param class table
---@param noun string
---@param names string the methods, with spaces between
function check.methods(class, noun, names)
  for name in names:gmatch "[^ ]+" do
    local method = class[name]
    class[name] = function(self, ...)
      if getmetatable(self) ~= class then check.misuse("%s:%s: call it with a colon", noun, name) end
      return method(self, ...)
    end
  end
end

---A string could be a secret, so it is shown only where it has to be one of a few.
---@param value any that is wrong
---@param expectation m2m.Expectation
---@return string
local function describe(value, expectation)
  if type(value) == "number" then
    local lacks_quotes = expectation.choices and expectation.test(tostring(value))
    return lacks_quotes and value .. " without quotes" or tostring(value)
  end
  if value == require("m2m.core").bysant.null then return "null" end
  if type(value) ~= "string" then return type(value) end
  if expectation.choices then return ("'%s'"):format(value) end
  if value == "" then return "an empty string" end
  return expectation.wanted:find "bytes" and ("a string of %d"):format(#value) or "string"
end

---@generic T
---@param where string the function that was called
---@param name string
---@param value T
---@param expectation m2m.Expectation
---@return T value
function check.argument(where, name, value, expectation)
  if expectation.test(value) then return value end
  check.misuse("%s: '%s' must be %s, got %s", where, name, expectation.wanted, describe(value, expectation))
end

---@param fields table
---@param known table<string, m2m.Expectation>
---@return any name of a field that is unknown, or else of the first by name that fails its test; nil if none
function check.wrong_field(fields, known)
  local first
  for name, value in pairs(fields) do
    local expectation = known[name]
    if not expectation then return name end
    if not (expectation.test(value) or first and first < name) then first = name end
  end
  return first
end

---@param where string
---@param options? table
---@param known table<string, m2m.Expectation>
---@return table options empty if there were none
function check.options(where, options, known)
  if options == nil then return {} end
  if type(options) ~= "table" then check.argument(where, "options", options, check.table) end
  local name = check.wrong_field(options, known)
  if known[name] then
    check.argument(where, name, options[name], known[name])
  elseif name ~= nil then
    check.misuse("%s: unknown option '%s'%s", where, name, check.suggestion(tostring(name), known))
  end
  return options
end

return check
