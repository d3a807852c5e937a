-- A server's exchange list: which variable each index stands for. It keeps the C responder's copy
-- of every stored value up to date, and itself reads only those that have a handler.

local Tree = require "m2m.tree"
local check = require "m2m.check"
local log = require "m2m.log"
local paths = require "m2m.tree.path"
local values = require "m2m.marathon.values"

---@class m2m.ExchangeEntry
---@field tree m2m.Tree
---@field path string
---@field node m2m.Leaf|m2m.Mount
---@field held? boolean the responder can answer for it
---@field mirror? fun()

---@class m2m.Exchange
---@field private entries table<integer, m2m.ExchangeEntry>
---@field private responder userdata
local Exchange = {}
Exchange.__index = Exchange

local WHERE = "marathon.serve"
local FIRST_COUNTER, LAST_COUNTER = 10, 14

---@param options m2m.MarathonServerOptions
---@return table<integer, m2m.LeafOptions> leaves but for the counters, which the responder keeps
local function reserved_leaves(options)
  return {
    [0] = { value = true },
    [1] = { value = options.serial or "" },
    [2] = { value = options.identifier or "" },
    [3] = { type = "u8", value = options.password and 1 or 0 },
    [15] = { type = "u16", value = 30000 },
    [16] = { type = "u8", value = 3 },
    [17] = { type = "u16", value = 3000 },
  }
end

---@param tree m2m.Tree
---@param index any
---@param path any
---@return m2m.ExchangeEntry
local function script_entry(tree, index, path)
  if math.type(index) ~= "integer" or index < 100 or index > 65535 then
    check.misuse("%s: 'exchange' has the index %s, but a device's own run from 100 to 65535",
      WHERE, index)
  end
  local where = ("%s: exchange[%d]"):format(WHERE, index)
  local node = tree:find(paths.check(where, path))
  if not node then
    check.misuse("%s: '%s' is not in the tree%s", where, path, check.suggestion(path, tree.nodes))
  elseif node.kind == "branch" or node.kind == "leaf" and node.options.command then
    check.misuse("%s: '%s' is not a variable", where, path)
  end
  return { tree = tree, path = path, node = node }
end

---@param tree m2m.Tree
---@param options m2m.MarathonServerOptions
---@param responder userdata
---@return m2m.Exchange exchange that does nothing until `attach`
function Exchange.new(tree, options, responder)
  local entries, own = {}, Tree.new()
  for index, leaf in pairs(reserved_leaves(options)) do
    local path = "index_" .. index
    own:define(path, leaf)
    entries[index] = { tree = own, path = path, node = own:find(path) }
  end
  for index, path in pairs(options.exchange or {}) do
    entries[index] = script_entry(tree, index, path)
  end
  return setmetatable({ entries = entries, responder = responder }, Exchange)
end

---@private
---@param index integer
---@param entry m2m.ExchangeEntry
function Exchange:mirror(index, entry)
  local leaf = entry.node
  function entry.mirror()
    local element = values.element(leaf.value, leaf.value ~= nil and leaf.type or nil)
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
  if value ~= nil then element, problem = values.element(value, node.type) end
  if element then return element end
  if code ~= "failed" then log.limited("marathon: index %d cannot be read: %s", index, problem) end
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
  local done, problem = nil, "it is not UTF-8"
  if utf8.len(text) then done, problem = entry.tree:set_text(entry.path, text, caller) end
  if not done then log.debug("marathon: %s cannot write index %d: %s", caller.peer, index, problem) end
  return done and "0" or "2"
end

return Exchange
