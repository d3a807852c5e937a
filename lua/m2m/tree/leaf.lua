-- One leaf of a tree: a variable or a command. Its rights, type and range are checked here alone.

local check = require "m2m.base.check"
local check_options = require "m2m.tree.leaf_options"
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

---@param path string
---@param options m2m.LeafOptions|m2m.Value a bare value is a leaf with only that
---@param typed_later? boolean its source will tell its type, if the options do not
---@return m2m.Leaf
function Leaf.new(path, options, typed_later)
  local own, value_type = check_options(path, options, typed_later)
  local self = setmetatable({
    path = path, type = value_type, options = own, mirrors = false, label = "the handler of " .. path,
    expiry = false,
  }, Leaf)
  if own.value ~= nil then
    local value, problem = self:admit(own.value)
    if problem then check.misuse("leaf '%s': bad 'value': %s", path, problem) end
    self.value = value
  end
  if own.persist then require("m2m.tree.persistence").restore(self) end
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
    done, message, code =
      task.ask_for(caller, self.label, options.set, admitted, self.is_remote and self or caller)
    if self.is_remote and done ~= nil then
      -- A mirror gives the value as its device holds it, which may be rounded.
      if done ~= true then admitted = done end
      self.written = admitted
    end
  end
  if done ~= nil and options.persist then
    done, message, code = require("m2m.tree.persistence").write(self, admitted, caller ~= nil)
  end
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
  return task.ask_for(caller, self.label, options.command, args, caller)
end

return Leaf
