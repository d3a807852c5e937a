-- A server's exchange list at work. It keeps the C responder's copy of every stored value up to
-- date, and itself reads only those that have a handler.

local log = require "m2m.base.log"
local values = require "m2m.marathon.wire.values"

---@class m2m.Exchange
---@field entries table<integer, m2m.ExchangeEntry>
---@field private responder userdata
local Exchange = {}
Exchange.__index = Exchange

local element_of = values.element

local FIRST_COUNTER, LAST_COUNTER = 10, 14

---@param entries table<integer, m2m.ExchangeEntry>
---@param responder userdata
---@return m2m.Exchange exchange that does nothing until `attach`
function Exchange.new(entries, responder)
  return setmetatable({ entries = entries, responder = responder }, Exchange)
end

---@private
---@param index integer
---@param entry m2m.ExchangeEntry
function Exchange:mirror(index, entry)
  local leaf = entry.node
  function entry.mirror()
    local value = entry.escape and values.escape(leaf.value) or leaf.value
    local element = value ~= nil and element_of(value, leaf.type) or nil
    entry.held = false -- in case the next line runs out of memory
    self.responder:hold(index, element)
    entry.held = element ~= nil
  end
  leaf:add_mirror(entry.mirror)
  entry.mirror()
end

function Exchange:attach()
  for index, entry in pairs(self.entries) do
    if entry.node.kind == "leaf" and not entry.node.options.get then
      self:mirror(index, entry)
    else
      self.responder:hold(index)
    end
  end
end

function Exchange:detach()
  for _, entry in pairs(self.entries) do
    if entry.mirror then entry.node:remove_mirror(entry.mirror) end
  end
end

---May wait.
---@param index integer
---@param caller m2m.Caller
---@return string|integer element or the index again, where the responder knows the answer
function Exchange:read(index, caller)
  local entry = self.entries[index]
  if not entry or entry.held then return index end
  local node = entry.node
  local value, problem, code = node:get(entry.path, caller)
  local element
  if entry.escape then value = values.escape(value) end
  if value ~= nil then element, problem = element_of(value, node.type or node:type_at(entry.path)) end
  if element then return element end
  -- Those two have been logged where they arose.
  if code ~= "failed" and code ~= "stale" then
    log.limited("marathon: index %d cannot be read: %s", index, problem)
  end
  return "2:Nil:0"
end

---@private
---@param index integer negative if it is out of range
---@return "1"|"2"|"3" code for a write there that was not made
function Exchange:refusal(index)
  if index < 0 then return "3" end
  return (self.entries[index] or index >= FIRST_COUNTER and index <= LAST_COUNTER) and "2" or "1"
end

---@param entry m2m.ExchangeEntry
---@param text string
---@return string? text as the tree is to read it
---@return string? problem
local function decode(entry, text)
  -- A NUL is how a serial line reports a byte with wrong parity.
  if not utf8.len(text) or text:find "\0" then return nil, "it is not UTF-8, or it holds a NUL" end
  return entry.escape and values.unescape(text) or text
end

---May wait.
---@private
---@param index integer negative if it is out of range
---@param text string
---@param caller m2m.Caller
---@return "0"|"1"|"2"|"3" code
function Exchange:write(index, text, caller)
  local entry = self.entries[index]
  if not entry then return self:refusal(index) end
  local done, problem = decode(entry, text)
  if done then done, problem = entry.tree:set_text(entry.path, done, caller) end
  if not done then log.debug("marathon: %s cannot write index %d: %s", caller.peer, index, problem) end
  return done and "0" or "2"
end

---Checks every element, then writes those of one tree as one. May wait.
---@private
---@param tree m2m.Tree
---@param fields (integer|string)[] indexes and values in turn
---@param caller m2m.Caller
---@return true?
---@return string? problem
function Exchange:write_jointly(tree, fields, caller)
  local writes = {}
  for i = 1, #fields, 2 do
    local entry = self.entries[fields[i]]
    if not entry then return nil, ("index %d cannot be written"):format(fields[i]) end
    local value, problem = decode(entry, fields[i + 1])
    if value then value, problem = entry.node:parse(entry.path, value, caller) end
    if value ~= nil then value, problem = entry.node:check(entry.path, value, caller) end
    if value == nil then return nil, problem end
    if entry.tree == tree then writes[#writes + 1] = { path = entry.path, value = value } end
  end
  return tree:set_many(writes, caller)
end

---Each element stands alone, unless a validator covers one of them. May wait.
---@param fields (integer|string)[] indexes and values in turn
---@param caller m2m.Caller
---@return string[] codes
function Exchange:write_all(fields, caller)
  local codes, validated, is_written, problem = {}, nil, nil, nil
  for i = 1, #fields, 2 do
    local entry = self.entries[fields[i]]
    if entry and entry.tree.validators and entry.tree:is_validated(entry.path) then validated = entry.tree end
  end
  if validated then is_written, problem = self:write_jointly(validated, fields, caller) end
  if problem then log.debug("marathon: a write from %s is refused whole: %s", caller.peer, problem) end
  for i = 1, #fields // 2 do
    local index = fields[2 * i - 1]
    if validated and not is_written then
      codes[i] = self:refusal(index)
    elseif validated and self.entries[index].tree == validated then
      codes[i] = "0"
    else
      codes[i] = self:write(index, fields[2 * i], caller)
    end
  end
  return codes
end

return Exchange
