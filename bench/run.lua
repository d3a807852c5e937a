-- Runs the benchmarks that are named, or all of them. Each prints ours beside its peer's, from a
-- process of its own, so that none inherits another's heap.

local ALL = {
  "bysant", "json", "xtea", "timers", "marathon", "mirror", "modbus", "bus", "broker", "push", "flash",
  "wire", "drain", "limits", "log", "simulation", "footprint", "scaling", "fleet_ingest",
  "fleet_connections", "fleet_queries",
}
local RUN = [[%s -e 'io.stdout:setvbuf "line" require "bench.%s" require("m2m").run()']]

print(("%-46s %10s %-6s %-10s %10s %8s"):format("Work", "m2m", "", "Peer", "", "Ratio"))
io.stdout:flush()
for _, name in ipairs(arg[1] and arg or ALL) do
  if not os.execute(RUN:format(arg[-1], name)) then os.exit(false) end
end
