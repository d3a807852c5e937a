-- A stand-in for child processes, as an owner's `start_process`. process/child.lua has the interface.

local Future = require "m2m.loop.future"
local Network = require "m2m.test.network"

local stand_in = {}

local function nothing() end

---Every program has succeeded at once. It takes any input, and its output stays silent.
---@return m2m.Child
function stand_in.start_nothing()
  local network, pipe = Network.new(true), { scheme = "unix", path = "pipe" }
  local exit = Future.new()
  exit:resolve(0)
  return {
    pid = 0, exit = exit, signal = nothing, stop = nothing,
    stdin = assert(network:connect(pipe)), stdout = assert(network:connect(pipe)),
    stderr = assert(network:connect(pipe)),
  }
end

return stand_in
