-- Our Modbus server beside one on libmodbus, a mirror of 100,000 floats a second, and a serial line.

local codec = require("m2m.core").modbus
local harness = require "bench.harness"
local uv = require "luv"

local PEER = ("'%s/bench/modbus_peer'"):format(harness.BUILD)
local REQUESTS = 40000

local folder <close> = harness.folder()

---@param arguments string
---@return bench.Process
local function start(arguments)
  local command = "%s run bench/modbus_work.lua --state '%s/state' -- %s"
  return harness.start(command:format(harness.M2M, folder.path, arguments))
end

local function compare_servers()
  local ours <close> = start "serve"
  local theirs <close> = harness.start(PEER .. " serve")
  for _, case in ipairs { { 1, 10 }, { 1, 125 }, { 16, 10 } } do
    local function rate(server)
      local command = ("%s load %s %d %d %d"):format(PEER, server.line, case[1], REQUESTS, case[2])
      return function() return REQUESTS / tonumber(harness.output(command)) end
    end
    local own, other = harness.medians { rate(ours), rate(theirs) }
    local work = ("Modbus server, %d masters, %d registers"):format(table.unpack(case))
    harness.report(work, own, "libmodbus", other, "/s")
  end
end

-- The other column is the target, since no peer is packaged.
local function measure_mirror()
  local devices <close> = harness.start(PEER .. " floats")
  for _, floats in ipairs { 1000, 10000 } do
    local mirror <close> = start(("mirror %s %d"):format(devices.line, floats))
    local rate, share = mirror.line:match "(%S+)\t(%S+)"
    local work = ("Modbus mirror of 10 x %d, "):format(floats)
    harness.report(work .. "floats", 1 * rate, "target", 100000, "/s")
    harness.report(work .. "processor", 1000 * share, "target", 300, "ms/s")
    harness.report(work .. "peak", harness.resident(mirror.pid, "VmHWM") / 1e6, "target", 100, "MB")
  end
end

local BYTE_TIME = 11 / 19200
local SILENCE = 3.5 * BYTE_TIME

---@return number seconds
local function now()
  return uv.hrtime() / 1e9
end

---A pseudo-terminal has no speed, so this end waits for as long as both frames and the device's silence
---would take. What is left is the master's gap, of which a silence is due.
---@param line integer descriptor
---@param seconds number
---@return number busy share of the time
---@return number gap the shortest
local function play_devices(line, seconds)
  local busy, shortest, began, answered = 0, math.huge, nil, nil
  repeat
    local request = assert(uv.fs_read(line, 8))
    local asked = now()
    local device, _, _, count = string.unpack(">BBI2I2", request)
    local answer = codec.build_rtu(device, string.pack("Bs1", 4, ("\0\1"):rep(count)))
    local duration = (#request + #answer) * BYTE_TIME + SILENCE
    began, shortest = began or asked, math.min(shortest, asked - (answered or -math.huge))
    uv.sleep(math.floor(duration * 1000) - 1)
    repeat answered = now() until answered >= asked + duration
    assert(uv.fs_write(line, answer))
    busy = busy + duration + SILENCE
  until answered > began + seconds
  return busy / (answered + SILENCE - began), shortest
end

local function measure_line()
  for _, registers in ipairs { 2, 20, 125 } do
    local near, far = folder.path .. "/near" .. registers, folder.path .. "/far" .. registers
    local _ <close> = harness.start(("socat -d -d pty,link=%s pty,rawer,link=%s 2>&1"):format(near, far))
    while not uv.fs_stat(far) do uv.sleep(10) end
    local line = assert(uv.fs_open(far, "r+", 0))
    local _ <close> = start(("line %s %d"):format(near, registers))
    local busy, gap = play_devices(line, 5)
    uv.fs_close(line)
    local work = ("Modbus at 19,200 baud, %d registers, "):format(registers)
    harness.report(work .. "busy", 1000 * busy, "the line", 1000, "ms/s")
    harness.report(work .. "gap", 1e6 * gap, "required", 1e6 * SILENCE, "us")
  end
end

compare_servers()
measure_mirror()
measure_line()
