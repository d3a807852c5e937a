-- A leaf's `stale_after`: withdraws its value when nothing has written it for that long.
--
-- A write only moves the deadline. The one timer finds that it has moved, and waits again.

local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

local expiry = {}

---The time counts from now, so a leaf that is never written goes stale too.
---@param tree m2m.Tree
---@param leaf m2m.Leaf
function expiry.start(tree, leaf)
  local seconds, is_waiting = leaf.options.stale_after, false
  local message = ("%s is stale: nothing has written it for %g s"):format(leaf.path, seconds)

  local function check()
    is_waiting = clock.now() < leaf.expiry.deadline
    if is_waiting then
      loop.at(leaf.expiry.deadline, check, tree.owner)
    else
      tree:withdraw(leaf, message, "stale")
    end
  end

  local function renew()
    leaf.expiry.deadline = clock.now() + seconds
    if not is_waiting then loop.at(leaf.expiry.deadline, check, tree.owner) end
    is_waiting = true
  end

  leaf.expiry = { deadline = 0, message = message }
  leaf:add_mirror(function()
    if leaf.value ~= nil then renew() end
  end)
  renew()
end

return expiry
