-- The owner interface: what one run of a script has started, so that exactly that can be ended.
--
-- A script gets its own copy of each module that makes things. While it is inside a call to one of
-- those, its owner is the running one, and whatever is made registers with it. So ownership follows
-- the code that asked, even in a luv callback, or while two scripts run side by side at a reload.
-- What a method makes, such as a watcher or a report, belongs to the method's object.
--
-- An owner is active, then retired, then closed. It never goes back.

local check = require "m2m.base.check"
local task = require "m2m.loop.task"
local wheel = require "m2m.loop.wheel"

---Neither method may wait, and `close` may be called twice.
---@class m2m.Resource
---@field close fun(self: m2m.Resource)
---@field retire? fun(self: m2m.Resource) stops starting work of its own, but still serves handlers
---@field __name? string its kind

---What a script finds around it. With none of these, that is the real world.
---@class m2m.OwnerOptions
---@field transports? table<string, m2m.Transport> by scheme
---@field start_process? m2m.StartProcess in place of the system's
---@field open_uplink? m2m.OpenSession in place of each uplink driver's `open`
---@field send_http? m2m.HttpSender in place of libcurl; with only `transports`, a request times out
---@field keeps_no_state? boolean all that it stores is in memory
---@field folder? string of an application, where its files are
---@field on_register? fun(resource: m2m.Resource)
---@field on_run? fun() the script has called `m2m.run`

---@class m2m.Registration
---@field order integer
---@field thread thread that made it
---@field close fun(resource: any)

---@class m2m.Owner
---@field options m2m.OwnerOptions
---@field tasks table<thread, m2m.Task>
---@field is_loading? boolean beside another script, so it matters whose timer starts a handler
---@field private stage "active"|"retired"|"closed"
---@field private resources table<m2m.Resource, m2m.Registration>
---@field private sleepers table<thread, true> the tasks that are in its `m2m.sleep`
---@field private count integer
---@field private modules table<table, table> its copies
---@field private is_emptied? boolean `close` has returned
---@field private held? fun()[] timers that fell due while it was paused
local Owner = {}
Owner.__index = Owner

local WEAK_KEYS = { __mode = "k" }

---@type table<thread, m2m.Owner>
local by_thread = setmetatable({}, WEAK_KEYS)

---@type m2m.Owner?
local default

---@type table<table, fun(owner: m2m.Owner): table<string, function>>
local per_script = {}

---@param options? m2m.OwnerOptions
---@return m2m.Owner
function Owner.new(options)
  return setmetatable({
    options = options or {}, stage = "active", count = 0, modules = {},
    resources = setmetatable({}, WEAK_KEYS), tasks = setmetatable({}, WEAK_KEYS),
    sleepers = setmetatable({}, WEAK_KEYS),
  }, Owner)
end

---@return m2m.Owner? owner nil in plain Lua, where all lasts until it is closed or the process ends
function Owner.running()
  return by_thread[coroutine.running()] or default
end

---@return m2m.OwnerOptions options of the running owner
function Owner.surroundings()
  local owner = Owner.running()
  return owner and owner.options or {}
end

---@param path string of a file that the running script names
---@return string path below the script's folder, if it is relative and the script is an application
function Owner.locate(path)
  local folder = Owner.surroundings().folder
  return folder and not path:find "^/" and folder .. "/" .. path or path
end

---@param owner? m2m.Owner that is the running one whenever no other is
function Owner.set_default(owner)
  default = owner
end

---Declares a public module whose functions make things.
---@generic T: table
---@param module T
---@param shortcuts? fun(owner: m2m.Owner): table<string, function> for calls that are too hot to wrap
---@return T module
function Owner.per_script(module, shortcuts)
  per_script[module] = shortcuts or function() return {} end
  return module
end

---@param kind? string a `__name`
---@return any[] resources oldest first, with those that are closed but not yet collected
function Owner:list(kind)
  local found = {}
  for resource in pairs(self.resources) do
    if not kind or resource.__name == kind then found[#found + 1] = resource end
  end
  table.sort(found, function(a, b) return self.resources[a].order < self.resources[b].order end)
  return found
end

---What a call is still making is not whole, so that is left for the end of the call.
---@private
function Owner:close_resources()
  local resources = self:list()
  for i = #resources, 1, -1 do
    local registration = self.resources[resources[i]]
    if registration and by_thread[registration.thread] ~= self then
      self.resources[resources[i]] = nil
      task.try("closing", registration.close, resources[i])
    end
  end
end

-- Ends a call.
function Owner:__close()
  by_thread[coroutine.running()] = nil
  if self.is_emptied then self:close_resources() end
end

---Calls a function as the running owner. Scripts do not call each other, so a nested call changes nothing.
---@param fn function
---@param ... any
---@return any ...
function Owner:call(fn, ...)
  local thread = coroutine.running()
  if by_thread[thread] then return fn(...) end
  local _ <close> = self
  by_thread[thread] = self
  return fn(...)
end

---@param module any
---@return any module this owner's copy if it is per script, and otherwise the same
function Owner:copy_of(module)
  if not per_script[module] then return module end
  if self.modules[module] then return self.modules[module] end
  local copy = check.merge(module)
  for name, fn in pairs(module) do
    if type(fn) == "function" then copy[name] = function(...) return self:call(fn, ...) end end
  end
  self.modules[module] = check.merge(copy, per_script[module](self))
  return self.modules[module]
end

---Gives a resource to the running owner, if there is one. That does not keep it from being collected.
---@generic T: table
---@param resource T
---@param close? fun(resource: T) for one that has no such method
---@return T resource
function Owner.register(resource, close)
  local self = Owner.running()
  if not self then return resource end
  self.count = self.count + 1
  self.resources[resource] =
    { order = self.count, thread = coroutine.running(), close = close or resource.close }
  if self.options.on_register then self.options.on_register(resource) end
  return resource
end

---@param spawned m2m.Task
function Owner:add_task(spawned)
  if self.stage == "closed" then spawned:cancel() else self.tasks[spawned.thread] = spawned end
end

---A handler that goes on for ever sleeps, so this is where one is found, whatever started it. It ends
---with its owner.
---@param sleep fun(seconds: number)
---@param seconds number
function Owner:sleep(sleep, seconds)
  local thread = task.current()
  if thread and self.stage == "closed" then task.kill(thread) end
  if thread then self.sleepers[thread] = true end
  sleep(seconds)
  if thread then self.sleepers[thread] = nil end
end

---The loop calls this for each of its timers that is due.
---@param fn fun()
function Owner:fire(fn)
  if self.held then
    table.insert(self.held, fn)
  elseif self.is_loading then
    self:call(task.start, "a timer", fn)
  else
    task.start("a timer", fn)
  end
end

---Its timers wait until `resume`.
function Owner:pause()
  self.held = self.held or {}
end

function Owner:resume()
  for _, fn in ipairs(self.held or {}) do wheel.add(0, fn, self) end
  self.held = nil
end

---Ends its timers, and the tasks that nothing waits for. Handlers that are running keep what they need.
function Owner:retire()
  if self.stage ~= "active" then return end
  self.stage, self.held = "retired", nil
  wheel.cancel_all(self)
  for _, spawned in pairs(check.merge(self.tasks)) do
    if not spawned:is_awaited() then spawned:cancel() end
  end
  for _, resource in ipairs(self:list()) do
    if resource.retire then resource:retire() end
  end
end

---Ends all that it has.
function Owner:close()
  self:retire()
  self.stage = "closed"
  for _, spawned in pairs(check.merge(self.tasks)) do spawned:cancel() end
  for thread in pairs(check.merge(self.sleepers)) do task.kill(thread) end
  self:close_resources()
  self.is_emptied = true
end

return Owner
