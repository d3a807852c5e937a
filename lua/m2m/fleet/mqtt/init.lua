-- The MQTT bridge, as a part of `m2m fleet`. libmosquitto is loaded only if the bridge is wanted.

local binding = require "m2m.fleet.binding"
local options = require "m2m.fleet.mqtt.options"

local mqtt = {}

---@param fleet m2m.Fleet
---@param args table the command's
---@return m2m.mqtt.Bridge|true|nil bridge true if none is wanted
---@return string? message
function mqtt.start(fleet, args)
  local settings = options.settings(args)
  if not settings then return true end
  local native, missing = binding "mqtt"
  if not native then return nil, missing end
  return require("m2m.fleet.mqtt.bridge").open(fleet, settings)
end

return mqtt
