-- What routes take: each kind of parameter and field, with its check and its schema.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local number = require("m2m.core").number
local target = require "m2m.fleet.http.target"
local text = require "m2m.base.text"

local inputs = {}

---@class m2m.HttpInput
---@field wanted string as in "must be ..."
---@field schema table for OpenAPI
---@field read fun(given: any): any, string? nil if it is not of this kind, perhaps with a better message
---@field parse? fun(digits: string): any for a parameter, before `read`
---@field description? string
---@field required? boolean

---@alias m2m.HttpInputs table<string, m2m.HttpInput>

local MAX_NAME_SHOWN = 64
local MAX_TIME = 1e12

---@param wanted string
---@param schema table
---@param test fun(given: any): any
---@param parse? fun(digits: string): any
---@return m2m.HttpInput
local function kind(wanted, schema, test, parse)
  local function read(given)
    if test(given) then return given end
  end
  return { wanted = wanted, schema = schema, read = read, parse = parse }
end

---@param digits string
---@return number?
local function parse_number(digits)
  return number.parse_integer(digits) or number.parse_float(digits)
end

inputs.any = kind("any value", bysant.map(), check.any.test)
inputs.boolean = kind("true or false", { type = "boolean" }, check.boolean.test)
inputs.string = kind("a string", { type = "string" }, check.string.test)
inputs.text = kind(check.text.wanted, { type = "string", minLength = 1 }, check.text.test)
inputs.map = kind("an object", { type = "object" }, function(given) return bysant.type(given) == "map" end)
inputs.seconds = kind(check.period.wanted, { type = "number", exclusiveMinimum = 0 }, check.period.test)
inputs.time = kind("a time in POSIX seconds", { type = "number" }, function(given)
  return given > -MAX_TIME and given < MAX_TIME
end, parse_number)

---@param min integer
---@param max integer
---@return m2m.HttpInput
function inputs.integer(min, max)
  local range = check.integer(min, max)
  local schema = { type = "integer", minimum = min, maximum = max }
  return kind(range.wanted, schema, range.test, number.parse_integer)
end

---@param ... string
---@return m2m.HttpInput
function inputs.one_of(...)
  local choice = check.one_of(...)
  return kind(choice.wanted, { type = "string", enum = choice.choices }, choice.test)
end

---@param digits any
---@return string? bytes
local function from_hex(digits)
  return type(digits) == "string" and #digits % 2 == 0 and not digits:find "%X" and text.unhex(digits) or nil
end

---A device's id in a URL's path. Clients fold "." and ".." away, however they are escaped.
---@type m2m.HttpInput
inputs.segment = {
  wanted = "percent-encoded, or hex: and pairs of hexadecimal digits", schema = { type = "string" },
  read = function(given)
    if given:find "^hex:" then return from_hex(given:sub(5)) end
    return target.unescape(given)
  end,
}

---A string as `m2m.json` writes it.
---@type m2m.HttpInput
inputs.bytes = {
  wanted = 'a string or {"hex": digits}', schema = { ["$ref"] = "#/components/schemas/Bytes" },
  read = function(given)
    return type(given) == "string" and given or type(given) == "table" and from_hex(given.hex) or nil
  end,
}

---@type m2m.HttpInput
inputs.base64 = {
  wanted = "base64", schema = { type = "string", contentEncoding = "base64" },
  read = function(given)
    local crypto = require "m2m.base.need" "m2m.sys.crypto"
    return type(given) == "string" and crypto.from_base64((given:gsub("%s", ""))) or nil
  end,
}

---@param element m2m.HttpInput
---@param max integer
---@return m2m.HttpInput
function inputs.list(element, max)
  local function read(given)
    if bysant.type(given) ~= "list" or #given > max then return nil end
    local list = {}
    for i, member in ipairs(given) do
      local value, problem = element.read(member)
      if value == nil then return nil, ("item %d: %s"):format(i, problem or "must be " .. element.wanted) end
      list[i] = value
    end
    return list
  end
  local schema = { type = "array", items = element.schema, maxItems = max }
  return { wanted = ("a list of at most %d"):format(max), schema = schema, read = read }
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
  return check.merge(input, { description = description, required = true })
end

---No message repeats a value, which could be a secret.
---@param noun "parameter"|"field"
---@param name string
---@param given any
---@param input m2m.HttpInput
---@return any value
---@return string? message
local function read_one(noun, name, given, input)
  if given == nil or given == bysant.null and not input.required then
    return nil, input.required and ("the %s '%s' is missing"):format(noun, name) or nil
  end
  if noun == "parameter" and input.parse then given = input.parse(given) end
  local value, problem
  if given ~= nil then value, problem = input.read(given) end
  if value ~= nil then return value end
  return nil, ("the %s '%s'%s"):format(noun, name, problem and ", " .. problem or " must be " .. input.wanted)
end

---@param noun "parameter"|"field"
---@param given table<string, any>
---@param known m2m.HttpInputs
---@return table<string, any>? values
---@return string? message
function inputs.read(noun, given, known)
  for name in pairs(given) do
    if not known[name] then
      name = text.shorten(name, MAX_NAME_SHOWN)
      return nil, ("unknown %s '%s'%s"):format(noun, name, check.suggestion(name, known))
    end
  end
  local values = {}
  for _, name in ipairs(check.sorted_keys(known)) do
    local value, problem = read_one(noun, name, given[name], known[name])
    if problem then return nil, problem end
    values[name] = value
  end
  return values
end

---@param fields m2m.HttpInputs
---@return m2m.HttpInput
function inputs.object(fields)
  local schema = { type = "object", properties = {}, required = bysant.list(), additionalProperties = false }
  for _, name in ipairs(check.sorted_keys(fields)) do
    schema.properties[name] = check.merge(fields[name].schema, { description = fields[name].description })
    if fields[name].required then table.insert(schema.required, name) end
  end
  local function read(given)
    if bysant.type(given) == "map" then return inputs.read("field", given, fields) end
  end
  return { wanted = "an object", schema = schema, read = read }
end

return inputs
