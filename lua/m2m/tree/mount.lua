-- A branch whose leaves are not known in advance: a script's handler stands for them.

local check = require "m2m.base.check"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local rights = require "m2m.tree.rights"
local task = require "m2m.loop.task"
local types = require "m2m.tree.types"

---Each function takes the path below the mount first, which is "" for the mount itself.
---@class m2m.MountHandler
---@field get fun(path: string, caller: m2m.Caller?): any, string?, string?
---@field set? fun(path: string, value: any, caller: m2m.Caller?): any, string?, string?
---@field call? fun(path: string, args: table, caller: m2m.Caller?): any, string?, string?
---@field list? fun(path: string, caller: m2m.Caller?): (string|integer)[]?
---@field writable? m2m.Writable which peers may use `set` and `call`; all by default
---@field describe? fun(path: string): m2m.LeafDescription? must not wait
---@field watch? fun(path: string, notify: fun(path: string, value: any, caller: m2m.Caller?)): any

---@class m2m.LeafDescription
---@field type? m2m.TypeName
---@field access? "r"|"rw"|"call"
---@field unit? string

---@class m2m.Mount
---@field loops? m2m.LoopGuard set by mmp.mount
---@field stale? table<string, true> by path below it, if its leaves can go stale; `notify` then gets null
---@field kind "mount"
---@field path string
---@field parent? m2m.Branch
---@field handler m2m.MountHandler
---@field private label string
---@field private entered table<thread, true> those inside the handler, for the whole mount
local Mount = { kind = "mount" }
Mount.__index = Mount

local HANDLER = {
  get = check.func, set = check.func, call = check.func, list = check.func, watch = check.func,
  describe = check.func, writable = rights.WRITABLE,
}
local MAX_DEPTH = 32

---@param path string
---@param handler m2m.MountHandler
---@return m2m.Mount
function Mount.new(path, handler)
  check.options("tree:mount", check.argument("tree:mount", "handler", handler, check.table), HANDLER)
  check.argument("tree:mount", "get", handler.get, check.func)
  return setmetatable({
    path = path, handler = handler, label = "the mount at " .. path, entered = {},
  }, Mount)
end

local Entry = {}

function Entry:__close()
  self.entered[self.thread] = nil
end

---A handler that reads or watches its own tree comes back to the whole mount, on the same thread.
---@private
---@return table? entry for a to-be-closed variable; nil if this is such a loop
function Mount:enter()
  local thread = coroutine.running()
  if self.entered[thread] then
    log.limited("%s leads back to itself, and is left out there", self.label)
    return nil
  end
  local entry = setmetatable({ entered = self.entered, thread = thread }, Entry)
  self.entered[thread] = true
  return entry
end

---@private
---@param below string
---@param caller? m2m.Caller
---@param depth integer
---@return any value
---@return string? message
---@return string? code
function Mount:read(below, caller, depth)
  local value, message, code = task.try(self.label, self.handler.get, below, caller)
  if value ~= nil then return value end
  local list = depth < MAX_DEPTH and code ~= "failed" and self.handler.list
  local keys = list and task.try(self.label, list, below, caller)
  if type(keys) == "table" and (keys[1] or below == "") then
    local branch = {}
    for _, key in ipairs(keys) do
      branch[key] = self:read(paths.join(below, key), caller, depth + 1)
    end
    return branch
  end
  if message ~= nil then return nil, tostring(message), type(code) == "string" and code or "refused" end
  return nil, paths.join(self.path, below) .. " does not exist", "not_found"
end

---Where the handler's `get` gives nothing, its `list` can still make a branch.
---@param path string
---@param caller? m2m.Caller
---@return any value
---@return string? message
---@return string? code
function Mount:get(path, caller)
  if path ~= self.path then return self:read(paths.below(self.path, path), caller, 0) end
  local entry <close> = self:enter()
  if not entry then return nil, path .. " leads back to itself", "refused" end
  return self:read("", caller, 0)
end

---@param path string
---@return m2m.LeafDescription description empty if the handler has none
function Mount:describe(path)
  local describe = self.handler.describe
  local description = describe and task.try(self.label, describe, paths.below(self.path, path))
  return type(description) == "table" and description or {}
end

---@param path string
---@return m2m.Type?
function Mount:type_at(path)
  return types.named[self:describe(path).type]
end

---@return "r"|"rw" access that peers have, as far as can be told beforehand
function Mount:access()
  return self.handler.set and self.handler.writable ~= false and "rw" or "r"
end

---@param path string
---@param value any
---@param caller? m2m.Caller
---@return any value
---@return string? message
---@return string? code
function Mount:check(path, value, caller)
  local description = self:describe(path)
  if not self.handler.set or description.access == "r" then
    return nil, path .. " is read-only", "read_only"
  end
  local problem = rights.find_problem(self.handler.writable, path, caller)
  if problem then return nil, problem, "read_only" end
  local value_type, admitted, code = types.named[description.type], value, "type"
  if value_type then admitted, code = value_type.accept(value) end
  if admitted == nil then return nil, types.refusal(path, value, value_type), code end
  return admitted
end

---With no description, the present value is the only hint of the type.
---@param path string
---@param text string
---@param caller? m2m.Caller
---@return m2m.Value
function Mount:parse(path, text, caller)
  local present = self:type_at(path) or self.handler.set and types.of((self:get(path, caller)))
  local value = present and present.parse(text)
  if present and value ~= nil then return value end
  return types.guess(text)
end

---@param path string
---@param value any
---@param caller? m2m.Caller
---@return any value
---@return string|boolean changed or the message; false if the handler will tell by itself
---@return string? code
function Mount:set(path, value, caller)
  local admitted, message, code = self:check(path, value, caller)
  if admitted == nil then return nil, message, code end
  local done
  done, message, code =
    task.ask_for(caller, self.label, self.handler.set, paths.below(self.path, path), admitted, caller)
  if done == nil then return nil, message, code end
  return admitted, not self.handler.watch
end

---@param path string
---@param args table
---@param caller? m2m.Caller
---@return any result
---@return string? message
---@return string? code
function Mount:call(path, args, caller)
  if not self.handler.call then return nil, path .. " is not a command", "not_a_command" end
  local problem = rights.find_problem(self.handler.writable, path, caller, true)
  if problem then return nil, problem, "read_only" end
  return task.ask_for(caller, self.label, self.handler.call, paths.below(self.path, path), args, caller)
end

---Asks the handler for changes at or below a path, which may lie above the mount.
---@param path string
---@param notify fun(path: string, value: any, caller: m2m.Caller?)
---@return fun()? stop nil if the path has nothing to do with this mount
function Mount:subscribe(path, notify)
  local below = paths.below(self.path, path) or paths.below(path, self.path) and ""
  if not (below and self.handler.watch) then return nil end
  local entry <close> = below == "" and self:enter()
  if below == "" and not entry then return nil end
  local subscription = task.try(self.label, self.handler.watch, below, function(changed, value, caller)
    if paths.below(below, changed) then notify(paths.join(self.path, changed), value, caller) end
  end)
  return function()
    if type(subscription) == "function" then
      task.try(self.label, subscription)
    elseif type(subscription) == "table" or type(subscription) == "userdata" then
      task.try(self.label, function() subscription:close() end)
    end
  end
end

return Mount
