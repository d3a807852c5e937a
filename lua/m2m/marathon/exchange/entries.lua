-- Turns a server's options into its exchange list: the variable that each index stands for.

local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local paths = require "m2m.tree.path"

local entries = { FIRST_OWN = 100, RETRANSMIT_INTERVAL = 15 }

---@class m2m.ExchangeEntry
---@field name string
---@field tree m2m.Tree
---@field path string
---@field node m2m.Leaf|m2m.Mount
---@field escape? boolean
---@field held? boolean the responder can answer for it
---@field mirror? fun()

local WHERE = "marathon.serve"
local REFERENCE = { path = check.string, escape = check.boolean }
local TIMING = { value = check.number, writable = check.boolean }

---@param options m2m.MarathonServerOptions
---@return table<integer, m2m.LeafOptions> leaves but for the counters, which the responder keeps
local function reserved_leaves(options)
  return {
    [0] = { name = "ping", value = true },
    [1] = { name = "serial", value = options.serial or "" },
    [2] = { name = "identifier", value = options.identifier or "" },
    [3] = { name = "security_mode", type = "u8", value = options.password and 1 or 0 },
    -- A shorter interval would let a write that is sent again run twice.
    [15] = { name = "max_retransmit_interval", type = "u16", value = 30000, min = 1000, unit = "ms" },
    [16] = { name = "max_retries", type = "u8", value = 3 },
    [17] = { name = "timeout", type = "u16", value = 3000, min = 1000, unit = "ms" },
  }
end

---A leaf that is written in place is no part of the script's tree.
---@param where string
---@param index integer
---@param declared table a leaf's options, with `name` and `escape`
---@return m2m.ExchangeEntry
local function own_entry(where, index, declared)
  local leaf = {}
  for key, value in pairs(declared) do leaf[key] = value end
  local name = paths.check(where, leaf.name or "index_" .. index)
  local escape = leaf.escape ~= nil and check.argument(where, "escape", leaf.escape, check.boolean)
  if leaf.command then check.misuse("%s: MarathonTP has no commands; give it 'set'", where) end
  leaf.name, leaf.escape = nil, nil
  local tree = Tree.new { [name] = leaf }
  return { name = name, tree = tree, path = name, node = tree:find(name), escape = escape }
end

---@param where string
---@param tree m2m.Tree
---@param reference {path: string, escape: boolean?}
---@return m2m.ExchangeEntry
local function tree_entry(where, tree, reference)
  local path = paths.check(where, check.options(where, reference, REFERENCE).path)
  local node = tree:find(path)
  if not node then
    check.misuse("%s: '%s' is not in the tree%s", where, path, check.suggestion(path, tree.nodes))
  elseif node.kind == "branch" or node.kind == "leaf" and node:access() == "call" then
    check.misuse("%s: '%s' is not a variable", where, path)
  end
  return { name = path, tree = tree, path = path, node = node, escape = reference.escape }
end

---@param tree m2m.Tree
---@param options m2m.MarathonServerOptions
---@return table<integer, m2m.ExchangeEntry>
function entries.declare(tree, options)
  local declared, reserved = {}, reserved_leaves(options)
  for index, entry in pairs(options.exchange or {}) do
    local where = ("%s: exchange[%s]"):format(WHERE, index)
    if reserved[index] and index >= entries.RETRANSMIT_INTERVAL then
      for key, value in pairs(check.options(where, entry, TIMING)) do reserved[index][key] = value end
    elseif math.type(index) ~= "integer" or index < entries.FIRST_OWN or index > 65535 then
      check.misuse("%s: a device's own indexes are integers from 100 to 65535", where)
    elseif type(entry) == "table" and entry.path == nil then
      declared[index] = own_entry(where, index, entry)
    else
      declared[index] = tree_entry(where, tree, type(entry) == "table" and entry or { path = entry })
    end
  end
  for index, leaf in pairs(reserved) do declared[index] = own_entry(WHERE, index, leaf) end
  return declared
end

return entries
