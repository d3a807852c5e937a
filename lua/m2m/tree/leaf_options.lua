-- Checks the options that a leaf is declared with.

local check = require "m2m.base.check"
local rights = require "m2m.tree.rights"
local types = require "m2m.tree.types"

---@class m2m.LeafOptions
---@field type? m2m.TypeName
---@field value? m2m.Value
---@field get? fun(caller: m2m.Caller?): m2m.Value?, string?
---@field set? fun(value: m2m.Value, caller: m2m.Caller?): any, string?
---@field command? fun(args: table, caller: m2m.Caller?): any, string?
---@field writable? boolean|"authenticated"
---@field persist? boolean
---@field stale_after? number
---@field min? number
---@field max? number
---@field unit? string
---@field doc? string

local OPTIONS = {
  type = check.one_of("bool", "i8", "u8", "i16", "u16", "i32", "u32", "i64", "f32", "f64", "string"),
  value = check.expect("a boolean, a number or a string", types.of),
  get = check.func, set = check.func, command = check.func, persist = check.boolean,
  stale_after = check.period,
  writable = rights.WRITABLE, min = check.number, max = check.number, unit = check.string, doc = check.string,
}
local NOT_FOR_COMMANDS = { "type", "value", "get", "set", "min", "max", "persist", "stale_after" }

---@param options m2m.LeafOptions
---@param value_type? m2m.Type
---@param typed_later? boolean
---@return string? problem
local function find_contradiction(options, value_type, typed_later)
  if options.command then
    for _, name in ipairs(NOT_FOR_COMMANDS) do
      if options[name] ~= nil then return ("a command takes no '%s'"):format(name) end
    end
  elseif not value_type and not typed_later and (options.set or not options.get) then
    return "it needs a 'type' or a 'value'"
  elseif (options.min or options.max) and not (value_type and value_type.is_number) then
    return "'min' and 'max' need a numeric 'type'"
  elseif options.min and options.max and options.min > options.max then
    return "'min' is above 'max'"
  elseif options.writable and options.get and not options.set then
    return "it has 'get', so it needs 'set' to be writable"
  elseif options.persist and options.get then
    return "it has 'get', so it has no value to persist"
  elseif options.stale_after and options.get then
    return "it has 'get', so it has no value to go stale"
  end
end

---@param path string
---@param options m2m.LeafOptions|m2m.Value a bare value is a leaf with only that
---@param typed_later? boolean its source will tell its type, if the options do not
---@return m2m.LeafOptions copy
---@return m2m.Type? value_type
return function(path, options, typed_later)
  local where = ("leaf '%s'"):format(path)
  if type(options) ~= "table" then options = { value = options --[[@as m2m.Value]] } end
  for name, value in pairs(options) do
    if type(value) == "table" and next(value) and not OPTIONS[name] then
      check.misuse("%s: leaves are not nested; write [\"%s.%s\"] = ...", where, path, name)
    end
  end
  local own = check.merge(check.options(where, options, OPTIONS))
  local value_type = types.named[own.type] or types.of(own.value)
  local problem = find_contradiction(own, value_type, typed_later)
  if problem then check.misuse("%s: %s", where, problem) end
  return own, value_type
end
