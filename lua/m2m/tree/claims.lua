-- Keeps the paths in a list of leaves apart, so that none is the same as another or above it.

local paths = require "m2m.tree.path"

---@class m2m.Claims
---@field private leaves table<string, any>
---@field private branches table<string, any>
local Claims = {}
Claims.__index = Claims

---@return m2m.Claims
function Claims.new()
  return setmetatable({ leaves = {}, branches = {} }, Claims)
end

---Notes a leaf and the branches above it, unless an earlier leaf clashes.
---@generic T
---@param path string
---@param claimant T such as a line's number
---@return T? other the claimant of the leaf that clashes
function Claims:claim(path, claimant)
  local other, branches = self.leaves[path] or self.branches[path], {}
  local above = paths.split(path)
  while above ~= "" do
    other, branches[#branches + 1] = other or self.leaves[above], above
    above = paths.split(above)
  end
  if other then return other end
  self.leaves[path] = claimant
  for _, branch in ipairs(branches) do self.branches[branch] = claimant end
end

return Claims
