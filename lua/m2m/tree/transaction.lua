-- A write of several values, or of one under a validator: all are checked before any is made.

local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"

---@class m2m.Write
---@field path string
---@field value any

---@class m2m.CheckedWrite: m2m.Write
---@field node m2m.Leaf|m2m.Mount
---@field before? m2m.Value what the leaf held

---What one write holds until it ends, however that is.
---@class m2m.Transaction
---@field tree m2m.Tree
---@field writes m2m.CheckedWrite[]
---@field caller? m2m.Caller
---@field validators m2m.Validator[] those whose `pending` has its writes
---@field turns table<m2m.Validator, m2m.Turn>
---@field holds_watchers? boolean
local Transaction = {}
Transaction.__index = Transaction

-- Handlers that wait for each other's branches must not do so for ever.
local MAX_WAIT = 30

function Transaction:__close()
  for _, validator in ipairs(self.validators) do
    table.remove(validator.pending)
    if self.turns[validator] then validator.holder = nil end
  end
  for _, turn in pairs(self.turns) do turn:close() end
  if self.holds_watchers then self.tree.watchers:drain() end
end

---@param validator m2m.Validator
---@return integer? position of the first write that it covers
function Transaction:first_under(validator)
  for position, write in ipairs(self.writes) do
    if paths.below(validator.path, write.path) then return position end
  end
  return nil
end

---It joins all the lines at once, so that no two writes each have a lock that the other needs. May wait.
---@return true?
---@return string? message
---@return string? code
---@return integer? position
function Transaction:validate()
  local thread, covering, deadline = coroutine.running(), {}, clock.now() + MAX_WAIT
  for _, validator in ipairs(self.tree.validators or {}) do
    if self:first_under(validator) then
      covering[#covering + 1] = validator
      if validator.holder ~= thread then self.turns[validator] = validator.lock:queue() end
    end
  end
  for _, validator in ipairs(covering) do
    local turn = self.turns[validator]
    if turn and not turn:wait(deadline - clock.now()) then
      local message = ("an earlier write to '%s' has not ended"):format(validator.path)
      return nil, message, "timeout", self:first_under(validator)
    end
    validator.holder = thread
    table.insert(validator.pending, self.writes)
    table.insert(self.validators, validator)
  end
  for _, validator in ipairs(covering) do
    local approved, message, code = validator:approve(self.tree, self.caller)
    if not approved then return nil, message, code, self:first_under(validator) end
  end
  return true
end

---@param write? m2m.CheckedWrite
---@return boolean? is_plain whether it runs no handler, and so cannot wait or be refused
local function is_plain(write)
  return write and write.node.kind == "leaf" and not write.node.options.set
end

---Stores the plain writes from there on in one commit, so that a power cut leaves all of them or none.
---@param first integer
---@return true?
---@return string? message
---@return string? code
function Transaction:persist_together(first)
  local persisting, position = {}, first
  while is_plain(self.writes[position]) do
    local write = self.writes[position]
    if write.node.options.persist then persisting[#persisting + 1] = write end
    position = position + 1
  end
  if not persisting[2] then return true end
  local done, message, code = require("m2m.state.leaves").write_all(persisting)
  if not done then log.limited("cannot store %s: %s", persisting[1].path, message) end
  return done, message, code
end

---The validators have not seen the branch with only a part of the writes. May wait.
---@param last integer the last write that was made
function Transaction:undo(last)
  for position = last, 1, -1 do
    local write = self.writes[position]
    if write.before == nil or not self.tree:write(write.node, write.path, write.before, self.caller) then
      log.limited("a write of several values failed, but %s could not be written back", write.path)
    end
  end
end

---May wait.
---@return true?
---@return string? message
---@return string? code
---@return integer? position
function Transaction:commit()
  self.holds_watchers = self.tree.watchers:hold()
  for position, write in ipairs(self.writes) do
    ---@type true?, string?, string?
    local done, message, code = true, nil, nil
    if not is_plain(self.writes[position - 1]) then done, message, code = self:persist_together(position) end
    write.before = write.node.value
    if done then done, message, code = self.tree:write(write.node, write.path, write.value, self.caller) end
    if not done then
      if self.validators[1] then self:undo(position - 1) end
      return nil, message, code, position
    end
  end
  return true
end

---May wait.
---@param tree m2m.Tree
---@param writes m2m.CheckedWrite[] each has passed the checks of its own leaf or mount
---@param caller? m2m.Caller
---@return true?
---@return string? message
---@return string? code
---@return integer? position of the write that failed
return function(tree, writes, caller)
  local transaction <close> =
    setmetatable({ tree = tree, writes = writes, caller = caller, validators = {}, turns = {} }, Transaction)
  local approved, message, code, position = transaction:validate()
  if not approved then return nil, message, code, position end
  return transaction:commit()
end
