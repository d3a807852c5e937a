-- What routes take: each kind of parameter and field, with its schema. What a request gives is first
-- converted, in place, and then checked as any options are.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local limits = require "m2m.fleet.limits"
local number = require("m2m.core").number
local paging = require "m2m.fleet.paging"
local target = require "m2m.fleet.http.target"
local text = require "m2m.base.text"

local inputs = {}

---An expectation that a route can publish. Its `test` may give a second result, which says what is wrong
---inside the value. A conversion gives nil for what it cannot convert, and `test` then gets false.
---@class m2m.HttpInput: m2m.Expectation
---@field schema table for OpenAPI
---@field from_url? fun(given: string): any converts a parameter
---@field from_json? fun(given: any): any converts a field
---@field description? string
---@field required? boolean

---@alias m2m.HttpInputs table<string, m2m.HttpInput>
---@alias m2m.HttpConversion "from_url"|"from_json"

local MAX_NAME_SHOWN = 64
local MAX_TIME = 1e12
-- Stands in for a required value that is absent, so that it is found as a wrong one is.
local MISSING = {}

---@param expectation m2m.Expectation
---@param schema table
---@param others? table any other fields of the input
---@return m2m.HttpInput
local function kind(expectation, schema, others)
  return check.merge(expectation, { schema = schema }, others)
end

---@param given any
---@param input m2m.HttpInput
---@param conversion m2m.HttpConversion
---@return any value
local function convert(given, input, conversion)
  if not input[conversion] then return given end
  return input[conversion](given) or false
end

---@param values table<string, any>
---@param known m2m.HttpInputs
---@param conversion m2m.HttpConversion
---@return table<string, any> values the same table, less any optional field that was null
local function convert_all(values, known, conversion)
  for name, input in pairs(known) do
    local given = values[name]
    if given == nil or given == bysant.null and not input.required then
      values[name] = input.required and MISSING or nil
    else
      values[name] = convert(given, input, conversion)
    end
  end
  return values
end

---No message repeats a value, which could be a secret.
---@param noun "parameter"|"field"
---@param values table<string, any>
---@param known m2m.HttpInputs
---@return boolean
---@return string? message
local function test_all(noun, values, known)
  local name = check.wrong_field(values, known)
  if not name then return true end
  local input = known[name]
  if not input then
    name = text.shorten(name, MAX_NAME_SHOWN)
    return false, ("unknown %s '%s'%s"):format(noun, name, check.suggestion(name, known))
  end
  if values[name] == MISSING then return false, ("the %s '%s' is missing"):format(noun, name) end
  local _, detail = input.test(values[name])
  if detail then return false, ("the %s '%s', %s"):format(noun, name, detail) end
  return false, ("the %s '%s' must be %s"):format(noun, name, input.wanted)
end

---@param given table<string, string> from a URL's path or its query
---@param known m2m.HttpInputs
---@return table<string, any>? values
---@return string? message
function inputs.read_parameters(given, known)
  local passes, message = test_all("parameter", convert_all(given, known, "from_url"), known)
  return passes and given or nil, message
end

---@param given any from JSON
---@param object m2m.HttpInput
---@return table<string, any>? values
---@return string? message none if it is not an object at all
function inputs.read_body(given, object)
  local values = convert(given, object, "from_json")
  local passes, message = object.test(values)
  return passes and values or nil, message
end

---@param digits any
---@return string? bytes
local function from_hex(digits)
  return type(digits) == "string" and #digits % 2 == 0 and not digits:find "%X" and text.unhex(digits) or nil
end

local TIME = check.expect("a time in POSIX seconds", function(time)
  return time and time > -MAX_TIME and time < MAX_TIME
end)
local MAP = check.expect("an object", function(value) return bysant.type(value) == "map" end)

inputs.any = kind(check.any, bysant.map())
inputs.boolean = kind(check.boolean, { type = "boolean" }, { wanted = "true or false" })
inputs.string = kind(check.string, { type = "string" })
inputs.text = kind(check.text, { type = "string", minLength = 1 })
inputs.map = kind(MAP, { type = "object" })
inputs.seconds = kind(check.period, { type = "number", exclusiveMinimum = 0 })
inputs.time = kind(TIME, { type = "number" }, {
  from_url = function(digits) return number.parse_integer(digits) or number.parse_float(digits) end,
})

---A device's id in a URL's path. Clients fold "." and ".." away, however they are escaped.
inputs.segment = kind(check.string, { type = "string" }, {
  wanted = "percent-encoded, or hex: and pairs of hexadecimal digits",
  from_url = function(given)
    if given:find "^hex:" then return from_hex(given:sub(5)) end
    return target.unescape(given)
  end,
})

---A string as `m2m.json` writes it.
inputs.bytes = kind(check.string, { ["$ref"] = "#/components/schemas/Bytes" }, {
  wanted = 'a string or {"hex": digits}',
  from_json = function(given)
    if type(given) == "table" then return from_hex(given.hex) end
    return given
  end,
})

inputs.base64 = kind(check.string, { type = "string", contentEncoding = "base64" }, {
  wanted = "base64",
  from_json = function(given)
    if type(given) ~= "string" then return nil end
    return require "m2m.base.need" "m2m.sys.crypto".from_base64((given:gsub("%s", "")))
  end,
})

---@param min integer
---@param max integer
---@return m2m.HttpInput
function inputs.integer(min, max)
  local schema = { type = "integer", minimum = min, maximum = max }
  return kind(check.integer(min, max), schema, { from_url = number.parse_integer })
end

---@param ... string
---@return m2m.HttpInput
function inputs.one_of(...)
  return kind(check.one_of(...), { type = "string", enum = { ... } })
end

---@param element m2m.HttpInput
---@param max integer
---@return m2m.HttpInput
function inputs.list(element, max)
  local function from_json(list)
    if bysant.type(list) ~= "list" or #list > max then return nil end
    for i, given in ipairs(list) do list[i] = convert(given, element, "from_json") end
    return list
  end
  local must = "must be " .. element.wanted
  local expectation = check.expect(("a list of at most %d"):format(max), function(list)
    for i, value in ipairs(list or {}) do
      local passes, detail = element.test(value)
      if not passes then return false, ("item %d: %s"):format(i, detail or must) end
    end
    return list
  end)
  local schema = { type = "array", items = element.schema, maxItems = max }
  return kind(expectation, schema, { from_json = from_json })
end

---@param fields m2m.HttpInputs
---@return m2m.HttpInput
function inputs.object(fields)
  local schema = { type = "object", properties = {}, required = bysant.list(), additionalProperties = false }
  for _, name in ipairs(check.sorted_keys(fields)) do
    schema.properties[name] = check.merge(fields[name].schema, { description = fields[name].description })
    if fields[name].required then table.insert(schema.required, name) end
  end
  local function from_json(given)
    if MAP.test(given) then return convert_all(given, fields, "from_json") end
  end
  local expectation = check.expect(MAP.wanted, function(values)
    if values then return test_all("field", values, fields) end
  end)
  return kind(expectation, schema, { from_json = from_json })
end

---@param input m2m.HttpInput
---@param description string
---@return m2m.HttpInput
function inputs.optional(input, description)
  return check.merge(input, { description = description })
end

---@param input m2m.HttpInput
---@param description string
---@return m2m.HttpInput
function inputs.required(input, description)
  local function test(value)
    if value ~= MISSING then return input.test(value) end
  end
  return check.merge(input, { description = description, required = true, test = test })
end

---@param others? m2m.HttpInputs
---@return m2m.HttpInputs query of a route that gives a list
function inputs.page(others)
  local most = ("The most items to give; %d by default."):format(paging.DEFAULT_LIMIT)
  return check.merge(others or {}, {
    after = inputs.optional(inputs.text, "The `next` of the page before."),
    limit = inputs.optional(inputs.integer(1, limits.PAGE), most),
  })
end

return inputs
