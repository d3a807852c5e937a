-- Runs the benchmarks that are named, or all of them. Each prints ours beside its peer's.

local ALL = {
  "bysant", "xtea", "timers", "marathon", "mirror", "bus", "broker", "push", "wire", "limits", "footprint",
}

io.stdout:setvbuf "line"
print(("%-46s %10s %-6s %-10s %10s %8s"):format("Work", "m2m", "", "Peer", "", "Ratio"))
for _, name in ipairs(arg[1] and arg or ALL) do
  require("bench." .. name)
  require("m2m").run() -- lets what it has closed go
end
