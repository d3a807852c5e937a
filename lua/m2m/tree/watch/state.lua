-- A watch with `state`: keeps that leaf, and calls the script until its outputs agree with it.
--
-- An output is a leaf that the script's function writes, unless that merely persists. Only the latest call
-- counts. It is made again if it fails, if one of its writes does, if an earlier call writes after it, or if
-- a mirrored device loses what it wrote. `on_clear` is repeated for a loss only while the value would end an
-- alarm, so that equipment can be run by hand up to that point.

local Outputs = require "m2m.tree.watch.outputs"
local StateLeaf = require "m2m.tree.watch.state_leaf"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local task = require "m2m.loop.task"

local FIRST_RETRY, LONGEST_RETRY = 1, 10

---@class m2m.StateCall
---@field event m2m.WatchEventName
---@field value? m2m.Sampled
---@field caller? m2m.Caller
---@field delay number before its next attempt
---@field is_due? boolean the script's function has yet to succeed
---@field is_running? boolean
---@field has_output? boolean
---@field next_renewal? number the earliest time at which it is made again for a lost output

---@class m2m.AlarmState
---@field private tree m2m.Tree
---@field private path string that is watched
---@field private label string
---@field stored m2m.StateLeaf
---@field private handlers table<m2m.WatchEventName, function>
---@field private call m2m.StateCall the latest
---@field private raised boolean what the leaf should hold
---@field private must_repeat? boolean the outputs may have been lost
---@field private outputs m2m.Outputs
---@field private is_at_end? boolean the latest value would end an alarm
---@field private is_unsure boolean equipment may be running, though the alarm is not raised
---@field private timer? m2m.Timer
---@field private is_stale? boolean the value is, and the script has no `on_stale`
---@field private cancelled? boolean
local State = {}
State.__index = State

---@param tree m2m.Tree
---@param path string that is watched
---@param options m2m.WatchOptions with `state`
---@param handlers table<m2m.WatchEventName, function>
---@return m2m.AlarmState
function State.new(tree, path, options, handlers)
  local stored = StateLeaf.open(tree, path, options.state)
  local raised = stored.leaf.value == true
  local self = setmetatable({
    tree = tree, path = path, label = "a watcher of " .. path, stored = stored, handlers = handlers,
    raised = raised, call = { event = raised and "raise" or "clear", delay = FIRST_RETRY },
  }, State)
  local marked, watched = stored:read_mark(), tree.nodes[path]
  self.must_repeat, self.call.has_output = marked == "output" or marked == "call", marked == "output"
  local is_control = options.clear ~= nil and watched ~= nil and watched.is_remote == true
  self.is_unsure = marked == "mirror" or marked == nil and is_control
  self.outputs = Outputs.new(function() self:renew_outputs() end)
  tree.observers, tree.is_guarded = tree.observers or setmetatable({}, { __mode = "k" }), true
  return self
end

---@private
---@param is_owed boolean whether the next start must make the latest call again
function State:mark(is_owed)
  if is_owed then
    self.stored:write_mark(self.call.has_output and "output" or "call")
  else
    self.stored:write_mark(not self.outputs:is_empty() and "mirror")
  end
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
    if latest == call and not problem and node.is_remote and not self.cancelled then
      self.outputs:add(node --[[@as m2m.Leaf]])
    end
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

---Equipment is not switched for an alarm whose end could not be seen. The next value repeats the call.
---@private
---@return boolean?
function State:awaits_value()
  return self.is_stale and self.call.event == "raise" and self.call.has_output
end

---Runs as a task.
---@private
---@param call m2m.StateCall
function State:attempt(call)
  if call.is_running or not self:is_current(call) or self:awaits_value() then return end
  call.is_running = true
  if call.is_due or self.stored.is_unwritten then self:mark(true) end
  if self.stored.is_unwritten then self.stored:write(self.raised) end
  if call.is_due and self:is_current(call) then self:call_script(call) end
  call.is_running = false
  if not self:is_current(call) then
    if self.stored.is_unwritten and not self.cancelled then self:schedule(0) end
  elseif call.is_due or self.stored.is_unwritten then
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

---@package
function State:renew_outputs()
  local call = self.call
  if call.is_due or call.is_running or call.event == "clear" and not self.is_at_end then return end
  if not self:is_current(call) or self:awaits_value() then return end
  local lost = self.outputs:take_loss(call.event == "clear")
  if not lost then return end
  log.limited("%s is no longer as %s set it, so that is called again", lost.path, self.label)
  local delay = math.max(0, (call.next_renewal or 0) - clock.now())
  call.is_due, call.next_renewal = true, clock.now() + delay + LONGEST_RETRY
  self:schedule(delay)
end

---Hears of each value after the alarm has been judged by it.
---@param value number
---@param is_at_end boolean whether it would end an alarm
function State:note_value(value, is_at_end)
  self.is_at_end = is_at_end
  if self.call.event ~= "clear" or not is_at_end then return end
  if self.is_unsure then
    self.must_repeat = true
    self:emit("clear", value)
  else
    self:renew_outputs()
  end
end

---@param event m2m.WatchEventName
---@param value? m2m.Sampled
---@param caller? m2m.Caller
function State:emit(event, value, caller)
  local was_waiting = self:awaits_value()
  self.is_stale = event == "stale" and not self.handlers.stale
  if self.is_stale then
    self.must_repeat = self.must_repeat or self.call.is_due or self:needs_repeat()
    if self.raised then log.limited("%s is stale, and with no 'on_stale' it stays raised", self.path) end
    return
  end
  if event ~= "stale" then self.raised = event == "raise" end
  if event ~= self.call.event or self.must_repeat or was_waiting then
    self.must_repeat, self.is_unsure = false, false
    if event ~= "stale" then self.stored.is_unwritten = true end
    if event ~= self.call.event then self.outputs:clear() end
    -- A repeat may find its output right, and leave it alone. That is an output all the same.
    local had_output = event == self.call.event and self.call.has_output
    self.call = {
      event = event, value = value, caller = caller, delay = FIRST_RETRY,
      is_due = self.handlers[event] ~= nil, has_output = had_output or self.stored.leaf.options.set ~= nil,
    }
  elseif self.stored.leaf.value ~= self.raised then
    self.stored.is_unwritten = true
  else
    return
  end
  if self.timer then self.timer:cancel() end
  task.start(self.label, self.attempt, self, self.call)
end

function State:cancel()
  self.cancelled = true
  if self.timer then self.timer:cancel() end
  self.stored:close()
  self.outputs:clear()
end

return State
