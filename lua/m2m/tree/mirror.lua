-- A branch that mirrors a remote device, whatever the protocol that polls it. Its leaves have a value
-- only while the device vouches for it, and its leaf `stale` says whether the device has gone silent.

local Leaf = require "m2m.tree.leaf"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local types = require "m2m.tree.types"

---In place of true, it may give the number or text as the device holds it.
---@alias m2m.MirrorSend fun(value: m2m.Value, leaf: m2m.Leaf): m2m.Value?, string?, string?

---@class m2m.MirrorBranch
---@field path string
---@field is_closed? boolean
---@field is_silent? boolean the device has failed, and has not answered since
---@field is_back? fun(): boolean asks a silent device before a write, and may wait
---@field private tree m2m.Tree
---@field private caller m2m.Caller
---@field private writable? m2m.Writable
---@field private leaves m2m.Leaf[]
---@field private send m2m.MirrorSend
---@field private families table<string, fun(path: string): m2m.Leaf> by what their leaves share
---@field private flag m2m.Leaf
local Branch = {}
Branch.__index = Branch

local FLAG = "stale"

---@param path string of the branch
---@param name string
---@return string? problem if a leaf cannot have that name there
function Branch.find_clash(path, name)
  if paths.below(FLAG, name) then return ("the name '%s' is the mirror's own"):format(FLAG) end
  if not paths.is_valid(paths.join(path, name)) then
    return ("'%s' cannot stand under '%s'"):format(name, path)
  end
end

---@param tree m2m.Tree
---@param protocol string
---@param peer string
---@param options {path: string, writable: m2m.Writable?}
---@param send m2m.MirrorSend writes to the device
---@return m2m.MirrorBranch branch to `define` leaves in, and then to `start`
function Branch.new(tree, protocol, peer, options, send)
  return setmetatable({
    tree = tree, path = options.path, writable = options.writable, leaves = {}, families = {}, send = send,
    caller = { protocol = protocol, peer = peer, authenticated = false },
  }, Branch)
end

---@param of_leaf? m2m.Writable
---@param of_mirror? m2m.Writable
---@return m2m.Writable? writable the stricter of those that are given
local function stricter(of_leaf, of_mirror)
  if of_leaf == false or of_mirror == false then return false end
  if of_mirror == "authenticated" then return of_mirror end
  return of_leaf or of_mirror
end

---@private
---@param value m2m.Value
---@param leaf m2m.Leaf
---@return m2m.Value? done
---@return string? message
---@return string? code
function Branch:write(value, leaf)
  if self.is_silent and not self.is_closed and self.is_back and self.is_back() then self:note_answer() end
  if self.is_closed then return nil, "the mirror is closed", "closed" end
  if self.is_silent then return nil, ("%s is stale, so nothing was sent"):format(self.path), "stale" end
  local done, message, code = self.send(value, leaf)
  if done and self.is_closed then
    return nil, "the device took it, but the mirror has been closed", "closed"
  end
  return done, message, code
end

---@param name string
---@param row {min: number?, max: number?, unit: string?, doc: string?}
---@param type_name? m2m.TypeName nil if only the device can tell
---@param writable? m2m.Writable
---@return m2m.Leaf
function Branch:define(name, row, type_name, writable)
  local path = paths.join(self.path, name)
  local key = ("%q%q%q%q%q%q"):format(type_name, writable, row.min, row.max, row.unit, row.doc)
  self.families[key] = self.families[key] or Leaf.family(path, {
    type = type_name, min = row.min, max = row.max, unit = row.unit, doc = row.doc,
    writable = stricter(writable, self.writable), set = function(...) return self:write(...) end,
  })
  local leaf = self.families[key](path)
  self.tree:attach(self.caller.protocol .. ".mirror", leaf)
  self.leaves[#self.leaves + 1] = leaf
  return leaf
end

---@param leaf m2m.Leaf
---@param value m2m.Value
---@param value_type m2m.Type
function Branch:publish(leaf, value, value_type)
  -- A watcher of the value before may have closed it.
  if not self.is_closed then self.tree:publish(leaf, value, value_type, self.caller) end
end

---@param leaves m2m.Leaf[] that have a type
---@param values m2m.Value[] from 1, for the leaves from `first` to `last`
---@param first integer
---@param last integer
---@param on_gap fun(leaf: m2m.Leaf) for one with no value
function Branch:publish_all(leaves, values, first, last, on_gap)
  local watchers, before = self.tree.watchers, first - 1
  local by_path = watchers.by_path
  local unwatched -- the branch of the latest change, if nothing watches that
  for i = first, self.is_closed and 0 or last do
    local leaf, value = leaves[i], values[i - before]
    if value == nil then
      unwatched = nil
      on_gap(leaf)
      if self.is_closed then return end
    elseif leaf:store(value) and (leaf.parent ~= unwatched or by_path[leaf.path]) then
      watchers:notify(leaf.path, value, self.caller, leaf)
      if self.is_closed then return end
      unwatched = not watchers:cover(leaf.parent) and leaf.parent or nil
    end
  end
end

---Says why one leaf has no value, though the device answers. That is logged once.
---@param leaf m2m.Leaf
---@param message string
---@param code string
function Branch:withdraw(leaf, message, code)
  if self.is_closed or leaf.absence and leaf.absence.message == message then return end
  log.limited("%s: %s", self.caller.protocol, message)
  self.tree:withdraw(leaf, message, code)
end

---@param is_stale boolean
function Branch:set_flag(is_stale)
  self:publish(self.flag, is_stale, types.named.bool)
end

---@private
---@param reason string
---@param is_quiet? boolean it is no news of the device
function Branch:withdraw_all(reason, is_quiet)
  local function message(path) return ("%s is stale: %s"):format(path, reason) end
  for _, leaf in ipairs(self.leaves) do self.tree:withdraw(leaf, message, "stale", is_quiet) end
  self.tree:publish(self.flag, true, types.named.bool, self.caller)
end

function Branch:start()
  self.families = {}
  self.flag = Leaf.new(paths.join(self.path, FLAG), {
    value = true, doc = "Whether the device has gone silent",
  })
  self.tree:attach(self.caller.protocol .. ".mirror", self.flag)
  self:withdraw_all("it has not been read yet", true)
end

---@param reason string
function Branch:go_stale(reason)
  if self.is_closed then return end
  if not self.is_silent then log.limited("%s: %s is stale: %s", self.caller.protocol, self.path, reason) end
  self.is_silent = true
  self:withdraw_all(reason)
end

---Writes may go to the device again.
function Branch:note_answer()
  if self.is_silent then log.info("%s: %s is fresh again", self.caller.protocol, self.path) end
  self.is_silent = false
end

---The branch stays, and is stale.
function Branch:close()
  self.is_closed = true
  self:withdraw_all("the mirror is closed", true)
end

return Branch
