-- The leaf that a watch's `state` names, and the mark that is stored beside it if it persists.
--
-- A mark tells the next start what it owes the script. It is synced before the leaf changes, and is taken
-- away after a call that needs no repeat. So no crash leaves an output that the next start does not know of.

local check = require "m2m.base.check"
local log = require "m2m.base.log"
local types = require "m2m.tree.types"

---@alias m2m.StateMark
---| "call" # make the latest call again
---| "output" # the same, and that call has an output
---| "mirror" # `on_clear` has set a mirrored leaf, so call it once the value would end an alarm
---| false # nothing

---@class m2m.StateLeaf
---@field leaf m2m.Leaf
---@field is_unwritten? boolean it does not hold what it should yet
---@field private tree m2m.Tree
---@field private mark_key string that is no path, so that no leaf has it
---@field private seen? boolean what it held when we last read or wrote it
---@field private writers integer our writes of it that have not returned
---@field private watcher? m2m.Watcher
local StateLeaf = {}
StateLeaf.__index = StateLeaf

---@type table<m2m.Leaf, true>
local in_use = setmetatable({}, { __mode = "k" })

---@param tree m2m.Tree
---@param path string that is watched
---@param state string
---@return string? problem
local function find_problem(tree, path, state)
  local leaf, watched = tree:find(state), tree:find(path)
  if not leaf then return "is not in the tree" .. check.suggestion(state, tree.nodes) end
  if leaf.kind ~= "leaf" or leaf.type ~= types.named.bool or leaf.options.get then
    return "must be a boolean leaf with no 'get'"
  end
  if in_use[leaf] then return "is already that of another watch" end
  if watched and watched.kind == "branch" then return ("is for one leaf, not all of '%s'"):format(path) end
  return nil
end

---@param tree m2m.Tree
---@param path string that is watched
---@param state string the path of the leaf
---@return m2m.StateLeaf
function StateLeaf.open(tree, path, state)
  local problem = find_problem(tree, path, state)
  if problem then check.misuse("tree:watch: the state '%s' %s", state, problem) end
  local leaf = tree:find(state) --[[@as m2m.Leaf]]
  in_use[leaf] = true
  return setmetatable({ tree = tree, leaf = leaf, mark_key = "repeat " .. state, writers = 0 }, StateLeaf)
end

---@return m2m.StateMark? mark nil if none was ever stored
function StateLeaf:read_mark()
  if not self.leaf.options.persist then return nil end
  return (require("m2m.state.leaves").read(self.mark_key)) --[[@as m2m.StateMark?]]
end

---@param mark m2m.StateMark
function StateLeaf:write_mark(mark)
  if not self.leaf.options.persist then return end
  local must_sync = mark == "call" or mark == "output"
  local done, message = require("m2m.state.leaves").write(self.mark_key, mark, must_sync)
  if not done then log.limited("cannot store %s: %s", self.leaf.path, message) end
end

---@param on_change fun()
function StateLeaf:follow(on_change)
  self.watcher = self.tree.watchers:add(self.leaf.path, on_change)
end

---@return boolean whether the leaf is yet to be read, or someone else has written it since
function StateLeaf:has_changed()
  local value = self.leaf.value
  return self.seen == nil or self.writers == 0 and value ~= nil and value ~= self.seen
end

---@return boolean raised
function StateLeaf:read()
  self.seen = self.leaf.value == true
  return self.seen
end

---May wait.
---@param raised boolean
function StateLeaf:write(raised)
  self.writers = self.writers + 1
  local done, message = self.tree:set(self.leaf.path, raised)
  self.writers, self.seen = self.writers - 1, self.leaf.value == true
  self.is_unwritten = not done or self.seen ~= raised
  if not done then log.limited("cannot set %s, and will try again: %s", self.leaf.path, message) end
end

function StateLeaf:close()
  in_use[self.leaf] = nil
  if self.watcher then self.watcher:cancel() end
end

return StateLeaf
