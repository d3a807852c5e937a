-- MarathonTP reads of two values, 64 in flight, beside a bare UDP echo under the same load.

local harness = require "bench.harness"
local marathon = require "m2m.marathon"

local REQUESTS, IN_FLIGHT, VARIETY = 300000, 64, 2000
local PASSWORD = "bench"

---@param index integer
---@return string text of the value that marathon_device.lua gives it
local function expected(index)
  return ("%.2f"):format(index * 37 % 1000 / 10 + 0.05)
end

---@param echoed boolean
---@param options? table
---@return string exchanges for udp_load
local function exchanges(echoed, options)
  local parts = {}
  math.randomseed(1)
  for i = 1, VARIETY do
    local a, b = math.random(100, 199), math.random(100, 199)
    local frame = { kind = "R", tns = i * 31 % 65536, command = 1, fields = { tostring(a), tostring(b) } }
    local request = marathon.encode(frame, options)
    frame.kind, frame.fields = "A", { "0", "Si", expected(a), "0", "Si", expected(b) }
    parts[i] = string.pack("s1s1", request, echoed and request or marathon.encode(frame, options))
  end
  return table.concat(parts)
end

---@param server bench.Process
---@param script string
---@return fun(): number answers a second
local function rate(server, script)
  return function()
    local input = os.tmpname()
    assert(assert(io.open(input, "wb")):write(script)):close()
    local load = assert(io.popen(("'%s/bench/udp_load' %s %d %d < %s"):format(
      harness.BUILD, server.line:match "%d+$", REQUESTS, IN_FLIGHT, input)))
    local seconds = load:read "n"
    os.remove(input)
    assert(load:close() and seconds, "the load failed")
    return REQUESTS / seconds
  end
end

local folder <close> = harness.folder()

---@param name string
---@param arguments string
---@return bench.Process
local function start_device(name, arguments)
  local command = "%s run bench/marathon_device.lua --state '%s/%s' -- %s"
  return harness.start(command:format(harness.M2M, folder.path, name, arguments))
end

local echo <close> = harness.start(("'%s/bench/udp_echo'"):format(harness.BUILD))
local stored <close> = start_device("a", "stored")
local encrypted <close> = start_device("b", "stored " .. PASSWORD)
local handled <close> = start_device("c", "handlers")

local bare, plain, with_xtea, with_handlers = harness.medians {
  rate(echo, exchanges(true)), rate(stored, exchanges(false)),
  rate(encrypted, exchanges(false, { password = PASSWORD })), rate(handled, exchanges(false)),
}
harness.report("MarathonTP reads, stored values", plain, "UDP echo", bare, "/s")
harness.report("MarathonTP reads, stored values, XTEA", with_xtea, "UDP echo", bare, "/s")
harness.report("MarathonTP reads, Lua handlers", with_handlers, "UDP echo", bare, "/s")
