-- One leaf of a tree: a variable or a command. Its rights, type and range are checked here alone.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local rights = require "m2m.tree.rights"
local task = require "m2m.loop.task"
local types = require "m2m.tree.types"

---Who is asking; nil stands for the script itself.
---@class m2m.Caller
---@field protocol string
---@field peer string
---@field authenticated boolean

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

---Why a leaf has no value. Many leaves may share one.
---@class m2m.Absence
---@field message string|fun(path: string): string
---@field code string
---@field is_stale boolean whether watches and reports have been told

---Its methods take the same arguments as a mount's, so they all start with the path.
---@class m2m.Leaf
---@field kind "leaf"
---@field path string
---@field type? m2m.Type nil for a command, or where only `get` can tell
---@field value? m2m.Value
---@field parent? m2m.Branch
---@field absence? m2m.Absence
---@field expiry {deadline: number, message: string}|false with `stale_after`
---@field options m2m.LeafOptions
---@field is_remote? boolean it shares its `set` handler, which therefore gets the leaf for a caller
---@field written? m2m.Value the latest that a remote leaf's device took from us
---@field mirrors table<function, true>|false
---@field private label string
local Leaf = { kind = "leaf" }
Leaf.__index = Leaf

local OPTIONS = {
  type = check.one_of("bool", "i8", "u8", "i16", "u16", "i32", "u32", "i64", "f32", "f64", "string"),
  value = check.expect("a boolean, a number or a string", types.of),
  get = check.func, set = check.func, command = check.func, persist = check.boolean,
  stale_after = check.period,
  writable = rights.WRITABLE, min = check.number, max = check.number, unit = check.string, doc = check.string,
}
local NOT_FOR_COMMANDS = { "type", "value", "get", "set", "min", "max", "persist", "stale_after" }

---The leaves that persist, by path. A reload has two of each, and either may be the one to stay.
---@type table<string, table<m2m.Leaf, true>>
local persisting = {}

---@private
---@param value any
---@return m2m.Value? value as its type stores it
---@return string? message
---@return string? code
function Leaf:convert(value)
  local wanted = self.type or types.of(value)
  if not wanted then return nil, types.refusal(self.path, value), "type" end
  local converted, code = wanted.accept(value)
  if converted ~= nil then return converted end
  return nil, types.refusal(self.path, value, wanted), code
end

---@private
---@param value any
---@return m2m.Value? value
---@return string? message
---@return string? code
function Leaf:admit(value)
  local converted, message, code = self:convert(value)
  if type(converted) ~= "number" then return converted, message, code end
  local min, max = self.options.min, self.options.max
  -- Put so that NaN is outside any range.
  local above_min, below_max = not min or converted >= min, not max or converted <= max
  if above_min and below_max then return converted end
  if self.type == types.named.f32 then
    local written = require("m2m.base.decimal").of_f32(converted)
    if written >= (min or written) and written <= (max or written) then return converted end
  end
  local bound = above_min and "at most " .. types.show(max) or "at least " .. types.show(min)
  return nil, ("%s must be %s, not %s"):format(self.path, bound, types.show(value)), "range"
end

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

---A stored value that the leaf no longer admits is left where it is, for a script that does.
---@private
function Leaf:restore()
  local stored, problem = require("m2m.state.leaves").read(self.path)
  if problem then check.misuse("leaf '%s' cannot persist: %s", self.path, problem) end
  persisting[self.path] = persisting[self.path] or setmetatable({}, { __mode = "k" })
  persisting[self.path][self] = true
  if stored == nil then return end
  stored, problem = self:admit(stored)
  if problem then log.warn("a stored value is ignored: %s", problem) else self.value = stored end
end

---@private
---@param value m2m.Value
---@param synced boolean
---@return true?
---@return string? message
---@return string? code
function Leaf:persist(value, synced)
  local done, message, code = require("m2m.state.leaves").write(self.path, value, synced)
  if not done then
    log.limited("cannot store %s: %s", self.path, message)
    return nil, message, code
  end
  for twin in pairs(persisting[self.path]) do
    if twin ~= self and twin:admit(value) ~= nil then twin:store((twin:admit(value))) end
  end
  return true
end

---@param path string
---@param options m2m.LeafOptions|m2m.Value a bare value is a leaf with only that
---@param typed_later? boolean its source will tell its type, if the options do not
---@return m2m.Leaf
function Leaf.new(path, options, typed_later)
  local where = ("leaf '%s'"):format(path)
  if type(options) ~= "table" then options = { value = options } end
  for name, value in pairs(options) do
    if type(value) == "table" and next(value) and not OPTIONS[name] then
      check.misuse("%s: leaves are not nested; write [\"%s.%s\"] = ...", where, path, name)
    end
  end
  local own = check.merge(check.options(where, options, OPTIONS))
  local value_type = types.named[own.type] or types.of(own.value)
  local problem = find_contradiction(own, value_type, typed_later)
  if problem then check.misuse("%s: %s", where, problem) end
  local self = setmetatable({
    path = path, type = value_type, options = own, mirrors = false, label = "the handler of " .. path,
    expiry = false,
  }, Leaf)
  if own.value ~= nil then
    self.value, problem = self:admit(own.value)
    if problem then check.misuse("%s: bad 'value': %s", where, problem) end
  end
  if own.persist then self:restore() end
  return self
end

---A mirror may have 100,000 leaves, so those that are alike share all but their place and their value.
---@param path string of the first, for messages
---@param options m2m.LeafOptions
---@return fun(path: string): m2m.Leaf new_leaf
function Leaf.family(path, options)
  local shared = check.merge(Leaf, Leaf.new(path, options, true))
  shared.__index, shared.is_remote, shared.label = shared, true, "a mirror's write"
  return function(own_path)
    return setmetatable({ path = own_path, parent = nil, value = nil, absence = nil }, shared)
  end
end

---@private
---@param value any what the `get` handler gave
---@param message? any
---@param code? string
---@return m2m.Value? value
---@return string? message
---@return string? code
function Leaf:take_reading(value, message, code)
  if value == nil then
    if message == nil then return nil, self.path .. " has no value", "no_value" end
    return nil, tostring(message), code == "failed" and code or "refused"
  end
  -- `min` and `max` bound writes only: a reading outside them is still a reading.
  value, message = self:convert(value)
  if value ~= nil then return value end
  log.limited("a 'get' handler gave a wrong value: %s", message)
  return nil, message, "failed"
end

---@param _ string
---@param caller? m2m.Caller
---@return m2m.Value? value
---@return string? message
---@return string? code
function Leaf:get(_, caller)
  local handler, value_type = self.options.get, self.type
  if not handler and self.value ~= nil then
    -- A script that keeps the loop from turning also delays the timer that withdraws the value.
    local expiry = self.expiry
    if expiry and clock.now() >= expiry.deadline then return nil, expiry.message, "stale" end
    return self.value
  end
  local absence = self.absence
  if absence then
    local message = absence.message
    if type(message) == "function" then message = message(self.path) end
    return nil, message, absence.code
  end
  if self.options.command then return nil, self.path .. " is a command", "not_a_variable" end
  if not handler then return self:take_reading() end
  local succeeded, value, message, code = xpcall(handler, task.capture, caller)
  local accepted = succeeded and value_type and value_type.accept(value)
  if accepted then return accepted end
  return self:take_reading(task.conclude(self.label, succeeded, value, message, code))
end

---Tells whether a write would be let through to the handler, and changes nothing.
---@param _ string
---@param value any
---@param caller? m2m.Caller
---@return m2m.Value? value as it would be stored
---@return string? message
---@return string? code
function Leaf:check(_, value, caller)
  local options = self.options
  if options.command then return nil, self.path .. " is a command", "not_a_variable" end
  if caller and not options.writable or options.get and not options.set then
    return nil, self.path .. " is read-only", "read_only"
  end
  local problem = caller and rights.find_problem(options.writable, self.path, caller)
  if problem then return nil, problem, "read_only" end
  local admitted, message, code = self:admit(value)
  if admitted ~= nil then return admitted end
  -- A script seldom looks at the outcome of its own write, and `value = 20` is easily meant for a float.
  local is_guess = code == "type" and self.type == types.named.i64 and not (caller or options.type)
  if is_guess and math.type(value) == "float" then log.limited("%s; give it a 'type'", message) end
  return nil, message, code
end

---@param path string
---@param text string
---@param caller? m2m.Caller
---@return m2m.Value? value
---@return string? message
---@return string? code
function Leaf:parse(path, text, caller)
  local value, code = text, nil
  if self.type then value, code = self.type.parse(text) end
  if value ~= nil then return value end
  local _, message, refusal = self:check(path, text, caller)
  if refusal ~= "type" then return nil, message, refusal end
  return nil, ("%s is of type %s, and cannot hold that"):format(self.path, self.type.name), code
end

---@param mirror fun() is called, and may not wait, whenever `value` is stored
function Leaf:add_mirror(mirror)
  self.mirrors = self.mirrors or {}
  self.mirrors[mirror] = true
end

---@param mirror fun()
function Leaf:remove_mirror(mirror)
  self.mirrors[mirror] = nil
end

---Takes a value with no check and no handler.
---@param value? m2m.Value
---@return boolean changed
function Leaf:store(value)
  local old = self.value
  self.value, self.absence = value, nil
  if self.mirrors then
    for mirror in pairs(self.mirrors) do mirror() end
  end
  return old ~= value and (old == old or value == value)
end

---@return m2m.Type?
function Leaf:type_at()
  return self.type
end

---@return m2m.LeafDescription
function Leaf:describe()
  return { type = self.type and self.type.name, access = self:access(), unit = self.options.unit }
end

---@return "r"|"rw"|"call" access that peers have
function Leaf:access()
  return self.options.command and "call" or self.options.writable and "rw" or "r"
end

---@param path string
---@param value any
---@param caller? m2m.Caller
---@return m2m.Value? value as it was stored
---@return string|boolean changed or the message
---@return string? code
function Leaf:set(path, value, caller)
  local admitted, message, code = self:check(path, value, caller)
  local options, done = self.options, true
  if admitted == nil then return nil, message, code end
  if options.set then
    done, message, code = task.ask(self.label, options.set, admitted, self.is_remote and self or caller)
    if self.is_remote and done ~= nil then self.written = admitted end
  end
  if done ~= nil and options.persist then done, message, code = self:persist(admitted, caller ~= nil) end
  if done == nil then return nil, message, code end
  -- With `get`, the last value written says nothing of the one before this.
  return admitted, self:store(admitted) or options.get ~= nil
end

---@param _ string
---@param args table
---@param caller? m2m.Caller
---@return any result
---@return string? message
---@return string? code
function Leaf:call(_, args, caller)
  local options = self.options
  if not options.command then return nil, self.path .. " is not a command", "not_a_command" end
  local problem = rights.find_problem(options.writable, self.path, caller, true)
  if problem then return nil, problem, "read_only" end
  return task.ask(self.label, options.command, args, caller)
end

return Leaf
