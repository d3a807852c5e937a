-- A watch with `state`: keeps that leaf, and calls the script until its outputs agree with it.
--
-- An output is a leaf that the script's function writes, unless that merely persists. Only the latest call
-- counts. It is made again if it fails, if one of its writes does, or if an earlier call writes after it.
--
-- A state leaf that persists has a mark stored beside it, which says that the next start must call the
-- script again. The mark is synced before the leaf changes, and is taken away after a call that needs no
-- repeat. So no crash leaves an output that the next start does not know of.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local task = require "m2m.loop.task"
local types = require "m2m.tree.types"

local FIRST_RETRY, LONGEST_RETRY = 1, 10

---@class m2m.StateCall
---@field event m2m.WatchEventName
---@field value? m2m.Sampled
---@field caller? m2m.Caller
---@field delay number before its next attempt
---@field is_due? boolean the script's function has yet to succeed
---@field is_running? boolean
---@field has_output? boolean

---@class m2m.AlarmState
---@field private tree m2m.Tree
---@field private path string that is watched
---@field private label string
---@field private leaf m2m.Leaf
---@field private handlers table<m2m.WatchEventName, function>
---@field private call m2m.StateCall the latest
---@field private raised boolean what the leaf should hold
---@field private seen? boolean what it held when we last read or wrote it
---@field private writers integer our writes of it that have not returned
---@field private is_unwritten? boolean
---@field private must_repeat? boolean the outputs may have been lost
---@field private timer? m2m.Timer
---@field private watcher? m2m.Watcher
---@field private cancelled? boolean
local State = {}
State.__index = State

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
---@param handlers table<m2m.WatchEventName, function>
---@return m2m.AlarmState
function State.new(tree, path, state, handlers)
  local problem = find_problem(tree, path, state)
  if problem then check.misuse("tree:watch: the state '%s' %s", state, problem) end
  local leaf = tree:find(state) --[[@as m2m.Leaf]]
  local raised = leaf.value == true
  local self = setmetatable({
    tree = tree, path = path, label = "a watcher of " .. path, leaf = leaf, handlers = handlers,
    raised = raised, writers = 0, call = { event = raised and "raise" or "clear", delay = FIRST_RETRY },
  }, State)
  local mark = leaf.options.persist and require("m2m.state.leaves").read(self:mark_key())
  self.must_repeat, self.call.has_output = mark == "output" or mark == "call", mark == "output"
  in_use[leaf] = true
  tree.observers, tree.is_guarded = tree.observers or setmetatable({}, { __mode = "k" }), true
  return self
end

---@private
---@return string key that is no path, so that no leaf has it
function State:mark_key()
  return "repeat " .. self.leaf.path
end

---@private
---@param is_marked boolean
function State:mark(is_marked)
  if not self.leaf.options.persist then return end
  local mark = self.call.has_output and "output" or "call"
  local done, message = require("m2m.state.leaves").write(self:mark_key(), is_marked and mark, is_marked)
  if not done then log.limited("cannot store %s: %s", self.leaf.path, message) end
end

---@param on_change fun()
function State:follow(on_change)
  self.watcher = self.tree.watchers:add(self.leaf.path, on_change)
end

---@return boolean whether the leaf is yet to be read, or someone else has written it since
function State:has_changed()
  local value = self.leaf.value
  return self.seen == nil or self.writers == 0 and value ~= nil and value ~= self.seen
end

---@return boolean raised
function State:read()
  self.seen = self.leaf.value == true
  return self.seen
end

---May wait.
---@private
function State:write_leaf()
  self.writers = self.writers + 1
  local done, message = self.tree:set(self.leaf.path, self.raised)
  self.writers, self.seen = self.writers - 1, self.leaf.value == true
  self.is_unwritten = not done or self.seen ~= self.raised
  if not done then log.limited("cannot set %s, and will try again: %s", self.leaf.path, message) end
end

---May wait.
---@private
---@param call m2m.StateCall
function State:call_script(call)
  local thread, failure = coroutine.running(), nil
  self.tree.observers[thread] = function(node, problem)
    local is_output = not (node and node.kind == "leaf" and node.options.persist and not node.options.set)
    failure, call.has_output = failure or problem, call.has_output or is_output
    local latest = self.call
    if latest ~= call and latest.has_output and is_output then
      latest.is_due = true
      self:schedule(0)
    end
  end
  call.is_due = false
  local _, message = task.ask(self.label, self.handlers[call.event], call.value, self.path, call.caller)
  self.tree.observers[thread] = nil
  if not (failure or message) or call ~= self.call then return end
  call.is_due = true
  log.limited("%s will be called again: %s", self.label, failure or message)
end

---@private
---@param delay number
function State:schedule(delay)
  if self.timer then self.timer:cancel() end
  self.timer = loop.at(clock.now() + delay, function() self:attempt(self.call) end, self.tree.owner)
end

---@private
---@param call m2m.StateCall
---@return boolean
function State:is_current(call)
  return call == self.call and not self.cancelled and not self.tree.is_retired
end

---Runs as a task.
---@private
---@param call m2m.StateCall
function State:attempt(call)
  if call.is_running or not self:is_current(call) then return end
  call.is_running = true
  if call.is_due or self.is_unwritten then self:mark(true) end
  if self.is_unwritten then self:write_leaf() end
  if call.is_due and self:is_current(call) then self:call_script(call) end
  call.is_running = false
  if not self:is_current(call) then
    if self.is_unwritten and not self.cancelled then self:schedule(0) end
  elseif call.is_due or self.is_unwritten then
    self:schedule(call.delay)
    call.delay = math.min(2 * call.delay, LONGEST_RETRY)
  else
    self:mark(self:needs_repeat())
  end
end

---@private
---@return boolean whether a restart, of the agent or of the equipment, may undo the latest call
function State:needs_repeat()
  local call = self.call
  return call.event == "stale" or call.event == "raise" and call.has_output == true
end

---@param event m2m.WatchEventName
---@param value? m2m.Sampled
---@param caller? m2m.Caller
function State:emit(event, value, caller)
  if event == "stale" and not self.handlers.stale then
    self.must_repeat = self.must_repeat or self.call.is_due or self:needs_repeat()
    if self.raised then log.limited("%s is stale, and with no 'on_stale' it stays raised", self.path) end
    return
  end
  if event ~= "stale" then self.raised = event == "raise" end
  if event ~= self.call.event or self.must_repeat then
    self.must_repeat, self.is_unwritten = false, self.is_unwritten or event ~= "stale"
    -- A repeat may find its output right, and leave it alone. That is an output all the same.
    local had_output = event == self.call.event and self.call.has_output
    self.call = {
      event = event, value = value, caller = caller, delay = FIRST_RETRY,
      is_due = self.handlers[event] ~= nil, has_output = had_output or self.leaf.options.set ~= nil,
    }
  elseif self.leaf.value ~= self.raised then
    self.is_unwritten = true
  else
    return
  end
  if self.timer then self.timer:cancel() end
  task.start(self.label, self.attempt, self, self.call)
end

function State:cancel()
  self.cancelled, in_use[self.leaf] = true, nil
  if self.timer then self.timer:cancel() end
  if self.watcher then self.watcher:cancel() end
end

return State
