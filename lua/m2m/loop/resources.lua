-- Everything that is open, so that it can all be closed in order when the Lua state ends.

local Owner = require "m2m.loop.owner"
local uv = require("m2m.loop.luv").load()

local resources = {}

---@type table<m2m.Resource, integer>
local opened = {}
local openings = 0

---@type table<userdata, true>
local handles = {}

---For what all scripts share, and so none may close.
---@generic T: m2m.Resource
---@param resource T
---@return T
function resources.add_shared(resource)
  openings = openings + 1
  opened[resource] = openings
  return resource
end

---It also registers with the running script's owner.
---@generic T: m2m.Resource
---@param resource T
---@return T
function resources.add(resource)
  return resources.add_shared(Owner.register(resource))
end

---@param resource m2m.Resource
---@return boolean was_open
function resources.remove(resource)
  local was_open = opened[resource] ~= nil
  opened[resource] = nil
  return was_open
end

---@param resource table
---@return boolean
function resources.is_open(resource)
  return opened[resource] ~= nil
end

local Unfinished = {}

function Unfinished:__close()
  if self.resource then self.resource:close() end
end

---For a to-be-closed variable, while a resource is being set up. If that fails, or its task is
---cancelled, the resource is closed. Clear `resource` to keep it.
---@param resource m2m.Resource
---@return {resource: m2m.Resource?}
function resources.unfinished(resource)
  return setmetatable({ resource = resource }, Unfinished)
end

---@param kind? string the `__name` of their class
---@return m2m.Resource[] resources that are open, newest first
function resources.list(kind)
  local found = {}
  for resource in pairs(opened) do
    if not kind or resource.__name == kind then found[#found + 1] = resource end
  end
  table.sort(found, function(a, b) return opened[a] > opened[b] end)
  return found
end

function resources.close_all()
  for _, resource in ipairs(resources.list()) do resource:close() end
end

---@param handle userdata|uv.uv_handle_t
function resources.close_handle(handle)
  if handles[handle] then
    handles[handle] = nil
    handle:close()
  end
end

local function close_with_handles()
  resources.close_all()
  for handle in pairs(handles) do resources.close_handle(handle) end
end

---Closes all, for good: the Lua state is about to end.
function resources.finish()
  close_with_handles()
  -- A `uv.stop` that is still in force would use up the first run.
  uv.run "nowait"
  uv.run "nowait"
end

-- Finalizers run newest first, so we keep one that is newer than any handle that we own, and close in
-- order there. It does not run the loop, which would call back a script that has ended.
local Guard = {}
local guard

function Guard:__gc()
  if self == guard then close_with_handles() end
end

---Takes charge of a new luv handle, which `close_handle` must then be the one to close.
---@generic T
---@param handle T
---@return T
function resources.handle(handle)
  handles[handle] = true
  guard = setmetatable({}, Guard)
  return handle
end

return resources
