-- tree:validate: a rule that the values of a branch must meet together.
--
-- A write holds the validator's lock from its check until it is stored, or two writes that each pass could
-- together break the rule. A `set` handler that writes to the branch again shares its caller's turn, and is
-- checked together with the writes that it is part of.

local Lock = require "m2m.loop.lock"
local check = require "m2m.base.check"
local paths = require "m2m.tree.path"
local task = require "m2m.loop.task"

---@class m2m.Validator
---@field path string
---@field lock m2m.Lock
---@field holder? thread that has the lock
---@field pending m2m.Write[][] the holder's writes that are under way, outermost first
---@field private fn fun(values: any, caller: m2m.Caller?): any, string?
---@field private is_running? boolean
local Validator = {}
Validator.__index = Validator

---@param tree m2m.Tree
---@param path string
---@param fn function
---@return m2m.Validator
function Validator.new(tree, path, fn)
  local node = tree:find(paths.check("tree:validate", path, true))
  check.argument("tree:validate", "fn", fn, check.func)
  if not node then
    check.misuse("tree:validate: '%s' is not in the tree%s", path, check.suggestion(path, tree.nodes))
  end
  return setmetatable({ path = path, fn = fn, lock = Lock.new(), pending = {} }, Validator)
end

---Copies the tables on its way, since a mount may have given its own.
---@param values any
---@param path string below `values`
---@param value any
---@return any values with that one in its place
local function replace(values, path, value)
  if path == "" then return value end
  local position, rest = path:match "^%[(%d+)%]%.?(.*)$"
  local key = tonumber(position or "")
  if not key then key, rest = path:match "^([^.[]+)%.?(.*)$" end
  local copy = type(values) == "table" and check.merge(values) or {}
  copy[key] = replace(copy[key], rest, value)
  return copy
end

function Validator:__close()
  self.is_running = false
end

---Asks the script about the branch as it would be after the pending writes. May wait.
---@param tree m2m.Tree
---@param caller? m2m.Caller
---@return true?
---@return string? message
---@return string? code
function Validator:approve(tree, caller)
  local label = ("the validator of '%s'"):format(self.path)
  if self.is_running then return nil, label .. " cannot write to its own branch", "refused" end
  local _ <close> = self
  self.is_running = true
  local values = tree:get(self.path)
  for _, writes in ipairs(self.pending) do
    for _, write in ipairs(writes) do
      local below = paths.below(self.path, write.path)
      if below then values = replace(values, below, write.value) end
    end
  end
  local result, message, code = task.ask_for(caller, label, self.fn, values, caller)
  if result then return true end
  -- A lone false is no refusal for other handlers, but `return start < stop` can mean nothing else.
  return nil, message or label .. " refused it", code or "refused"
end

return Validator
