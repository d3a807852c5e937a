-- The scripts that bench/modbus.lua runs under `m2m run`. Each prints one line.

local m2m, modbus = require "m2m", require "m2m.modbus"

local work = {}

---@param ... any
local function say(...)
  print(...)
  io.stdout:flush()
end

---@param count integer
---@param entry fun(index: integer): any
---@return table map of v0, v1 and so on
local function map_of(count, entry)
  local map = {}
  for i = 0, count - 1 do map["v" .. i] = entry(i) end
  return map
end

function work.serve()
  local tree = m2m.tree(map_of(400, function(i) return i end))
  local map = map_of(400, function(i) return { input = i } end)
  say(assert(modbus.serve(tree, { listen = "tcp://127.0.0.1:0", map = map })).address:match "%d+$")
end

---Prints the values a second, and the share of a core.
---@param port string
---@param floats string of each of the 10 devices
function work.mirror(port, floats)
  local tree, count, changes = m2m.tree(), floats // 1, {}
  for device = 1, 10 do
    assert(modbus.mirror(tree, assert(modbus.connect("tcp://127.0.0.1:" .. port)), {
      path = "d" .. device, period = count / 10000,
      map = map_of(count, function(i) return { input = 2 * i, type = "f32" } end),
    }))
    tree:watch(("d%d.v%d"):format(device, count - 1), function()
      if changes[device] then table.insert(changes[device], m2m.now()) end
    end)
  end
  m2m.sleep(2.5)
  for device = 1, 10 do changes[device] = {} end
  local used, start, rate = os.clock(), m2m.now(), 0
  m2m.sleep(10)
  used = (os.clock() - used) / (m2m.now() - start)
  for i = 0, 10 * count - 1 do
    assert(tree:get(("d%d.v%d"):format(i // count + 1, i % count)) // 1 == i % count, "a wrong value")
  end
  for _, times in ipairs(changes) do rate = rate + count * (#times - 1) / (times[#times] - times[1]) end
  say(rate, used)
end

---@param path string
---@param registers string of each of the 10 devices
function work.line(path, registers)
  local tree, client = m2m.tree(), assert(modbus.connect("serial://" .. path .. "?baud=19200&parity=even"))
  local map = map_of(registers // 1, function(i) return { input = i } end)
  for device = 1, 10 do
    assert(modbus.mirror(tree, client, { path = "d" .. device, device = device, period = 0.01, map = map }))
  end
  say "polling"
end

work[arg[1]](table.unpack(arg, 2))
