-- Usage: chosen_tests.lua SPEC PATTERN...
-- Runs the tests of a spec whose whole titles match a pattern. It stands in for busted under QEMU, where that
-- lacks its C modules. A pattern that matches no test is a failure.

local path, patterns = arg[1], { table.unpack(arg, 2) }
local titles, before, after, matched = {}, {}, {}, {}
local busted = { assert = require "luassert" }

---@param title string
---@return boolean
local function is_chosen(title)
  for _, pattern in ipairs(patterns) do
    if title:find(pattern) then
      matched[pattern] = true
      return true
    end
  end
  return false
end

---@param fn function
function busted.before_each(fn) table.insert(before, fn) end

---@param fn function
function busted.after_each(fn) table.insert(after, 1, fn) end

---@param title string
---@param define function
function busted.describe(title, define)
  local outer_before, outer_after = { table.unpack(before) }, { table.unpack(after) }
  table.insert(titles, title)
  define()
  table.remove(titles)
  before, after = outer_before, outer_after
end

---@param title string
---@param test function
function busted.it(title, test)
  title = table.concat(titles, " ") .. " " .. title
  if not is_chosen(title) then return end
  print(title)
  for _, fn in ipairs(before) do fn() end
  test()
  for _, fn in ipairs(after) do fn() end
end

package.loaded.busted = busted
for name, value in pairs(busted) do _G[name] = value end
dofile(path)
for _, pattern in ipairs(patterns) do assert(matched[pattern], "no test matches " .. pattern) end
print "All passed."
