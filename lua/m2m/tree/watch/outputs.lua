-- The mirrored leaves that a watch's latest call has set, and whether their devices still hold those values.
--
-- A value counts only once its device has given it back. So neither a pulse, nor a number that the device
-- rounds, nor a reading from before the write is taken for a loss. False is neither a pulse nor rounded, and
-- is how equipment is stopped, so it counts at once.

---@class m2m.Output
---@field value m2m.Value that the call wrote
---@field is_confirmed? boolean
---@field is_renewing? boolean the call is being made again, and has yet to write it
---@field on_store? fun()

---@class m2m.Outputs
---@field private by_leaf table<m2m.Leaf, m2m.Output>
---@field private on_difference fun()
local Outputs = {}
Outputs.__index = Outputs

---@param on_difference fun() an output may have been lost; it must not wait
---@return m2m.Outputs
function Outputs.new(on_difference)
  return setmetatable({ by_leaf = {}, on_difference = on_difference }, Outputs)
end

---@param leaf m2m.Leaf that has just been set
function Outputs:add(leaf)
  local output = self.by_leaf[leaf]
  if not output then
    output = { value = leaf.written }
    function output.on_store()
      if leaf.value == output.value then
        output.is_confirmed = true
      elseif leaf.value ~= nil then
        self.on_difference()
      end
    end
    self.by_leaf[leaf] = output
    leaf:add_mirror(output.on_store)
  end
  local is_same = output.is_confirmed and output.value == leaf.written
  output.is_confirmed = is_same or leaf.written == false
  output.value, output.is_renewing = leaf.written, false
end

---Each loss is returned once, unless the leaf is set again.
---@param counts_writes boolean whether someone else's write through the tree is a loss too
---@return m2m.Leaf? leaf whose device now holds another value
function Outputs:take_loss(counts_writes)
  for leaf, output in pairs(self.by_leaf) do
    local differs = output.is_confirmed and leaf.value ~= nil and leaf.value ~= output.value
    if differs and not output.is_renewing and (counts_writes or leaf.written == output.value) then
      output.is_renewing = true
      return leaf
    end
  end
  return nil
end

---@return boolean
function Outputs:is_empty()
  return next(self.by_leaf) == nil
end

function Outputs:clear()
  for leaf, output in pairs(self.by_leaf) do leaf:remove_mirror(output.on_store) end
  self.by_leaf = {}
end

return Outputs
