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
  leaf.mirrors[entry.mirror] = true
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
    if entry.mirror then entry.node.mirrors[entry.mirror] = nil end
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

---May wait.
---@param index integer negative if it is out of range
---@param text string
---@param caller m2m.Caller
---@return "0"|"1"|"2"|"3" code
function Exchange:write(index, text, caller)
  local entry = self.entries[index]
  if index < 0 then return "3" end
  if not entry then return index >= FIRST_COUNTER and index <= LAST_COUNTER and "2" or "1" end
  local done, problem = nil, "it is not UTF-8, or it holds a NUL"
  -- A NUL is how a serial line reports a byte with wrong parity.
  if utf8.len(text) and not text:find "\0" then
    done, problem = entry.tree:set_text(entry.path, entry.escape and values.unescape(text) or text, caller)
  end
  if not done then log.debug("marathon: %s cannot write index %d: %s", caller.peer, index, problem) end
  return done and "0" or "2"
end

return Exchange
