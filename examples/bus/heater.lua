-- An application in its own process. It knows only the bus: see agent.lua.

local m2m = require "m2m"
local mmp = require "m2m.mmp"

local tree = m2m.tree {
  setpoint = { type = "f32", value = 20.5, unit = "°C", writable = true, min = 5, max = 30 },
  boost = { command = function(args) m2m.log.info("boosting for %s minutes", args.minutes) end },
}

mmp.expose(tree, assert(mmp.connect(..., { name = "heater", host = "device" })))

m2m.run()
