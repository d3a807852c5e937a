-- The checks that scripts give to `m2m.health`, which an update must pass to be confirmed.

local Owner = require "m2m.loop.owner"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"

local health = {}

---@class m2m.HealthCheck: m2m.Resource
---@field package fn fun(): any, any
---@field package owner? m2m.Owner
local Check = { __name = "m2m.health" }
Check.__index = Check

function Check:close()
  resources.remove(self)
end

-- A script that has been replaced has no say in the trial of the next.
Check.retire = Check.close

---@param fn fun(): any, any
function health.add(fn)
  resources.add(setmetatable({ fn = fn, owner = Owner.running() }, Check))
end

---@param added m2m.HealthCheck
---@param tree? m2m.Tree
---@return boolean
local function applies_to(added, tree)
  return not (tree and added.owner) or tree.owner == added.owner
end

---May wait.
---@param tree? m2m.Tree to run only the checks of the script that made it
---@return string? problem of a check that does not pass
function health.find_problem(tree)
  for _, added in ipairs(resources.list(Check.__name)) do
    ---@cast added m2m.HealthCheck
    if applies_to(added, tree) then
      local is_healthy, reason = task.try("a health check", added.fn)
      if not is_healthy then return tostring(reason or ("its check returned %s"):format(is_healthy)) end
    end
  end
end

return health
