local m2m, m3da = require "m2m", require "m2m.m3da"
local VERSION = 1
local tree = m2m.tree { ["b.setpoint"] = { value = 60.0, writable = true, persist = true }, ["b.version"] = VERSION }
local uplink = assert(m3da.uplink(tree, { server = arg[1], id = "sample", registration_password = "sample" }))
if arg[2] == "report" and VERSION == 2 then
  local values = { 1.5, math.maxinteger, "text", "\xff", true, { 1, 2 }, ("long"):rep(100) }
  for i, value in ipairs(values) do assert(uplink:push("b", { timestamp = 1800000000 + i, sent = value })) end
  local too_wide = { timestamp = 1800000000 }
  for i = 1, 30 do too_wide["key" .. i] = i end
  assert(uplink:push("wide", too_wide))
elseif arg[2] == "store" then
  assert(uplink:push("b", { timestamp = 1800000100, kept = 1 }))
  assert(uplink:push("b", { timestamp = 1800000101, kept = 2 }, { policy = "manual" }))
  m2m.stop()
end
