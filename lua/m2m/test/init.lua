-- m2m.test: runs a user's script in a simulation, on a clock and a network of its own.

local runtime = require "m2m.test.runtime"

local test = {}

---@param path string of a script, or of an application's folder
---@param options? m2m.SimulationOptions
---@return m2m.Simulation
function test.load(path, options)
  local require_private = runtime.new()
  return require_private("m2m.test.simulation").load(path, options)
end

return test
