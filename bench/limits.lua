-- What the limits on time and memory cost a handler: the same work under `m2m run` and plain Lua.

local harness = require "bench.harness"

---@param host string
---@param work string
---@return fun(): number rounds a second
local function rate(host, work)
  return function()
    local folder <close> = harness.folder()
    local command = ("M2M_STATE='%s' %s bench/limits_work.lua %s"):format(folder.path, host, work)
    return assert(tonumber(harness.output(command)))
  end
end

for _, work in ipairs { "arithmetic", "tables" } do
  local a, b = harness.medians { rate(harness.M2M .. " run", work), rate("lua5.4", work) }
  harness.report(("A handler under the limits, %s"):format(work), a, "lua5.4", b, "/s")
end
