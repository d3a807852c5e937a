-- What is running in this Lua state, for those parts of the agent that look at the whole.

local resources = require "m2m.loop.resources"

local running = {}

---Nil unless the host is `m2m run`.
---@type m2m.Agent?
running.agent = nil

---@return m2m.Uplink[] uplinks without those that a reload has replaced, newest first
function running.uplinks()
  local uplinks = {}
  for _, uplink in ipairs(resources.list "m2m.uplink") do
    if uplink:is_active() then uplinks[#uplinks + 1] = uplink end
  end
  return uplinks
end

return running
