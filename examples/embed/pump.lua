-- The script of pump.c. Its tree already has the leaves that C defined.

local m2m = require "m2m"
local marathon = require "m2m.marathon"

local tree = m2m.tree {
  ["pump.limit"] = { type = "f32", value = 4, unit = "bar", writable = true },
}

local server = assert(marathon.serve(tree, {
  listen = tree:get "settings.listen",
  exchange = { [100] = "pump.pressure", [101] = "pump.speed", [102] = "pump.limit" },
}))
m2m.log.info("listening on %s", server.address)

local function check_pressure()
  if tree:get "pump.pressure" > tree:get "pump.limit" then
    tree:set("pump.speed", 0)
    tree:call("pump.lock", { reason = "too much pressure" })
  end
end
tree:watch("pump.speed", check_pressure)
tree:watch("pump.limit", check_pressure)

m2m.run()
