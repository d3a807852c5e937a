-- The handler of the benchmark of limits. It prints its rounds a second.

local m2m = require "m2m"

---Each gives the sum of 1 to n.
---@type table<string, fun(n: integer): integer>
local WORK = {}

function WORK.arithmetic(n)
  local sum = 0
  for i = 1, n do sum = sum + (i * 6 + 3) // 6 end
  return sum
end

function WORK.tables(n)
  local sum = 0
  for i = 1, n do
    local reading = { name = "sensor" .. i % 1000, value = i }
    sum = sum + reading.value
  end
  return sum
end

m2m.after(0, function()
  local n, start = arg[1] == "tables" and 500000 or 10000000, m2m.now()
  assert(WORK[arg[1]](n) == n * (n + 1) // 2, "the sum is wrong")
  print(n / (m2m.now() - start))
end)
m2m.run()
