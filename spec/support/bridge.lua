-- Starts the MQTT bridge in this process, from its options as a user types them.

local argparse = require "argparse"
local mqtt = require "m2m.cli.fleet.mqtt"
local support = require "spec.support"

local bridges = {}

function bridges.start(fleet, address, ...)
  local parser = argparse "fleet"
  mqtt.declare(parser)
  return assert(mqtt.start(fleet, select(2, assert(parser:pparse { "--mqtt", address, ... }))))
end

--- Waits for this text in the log, and takes the log.
function bridges.await_log(text)
  local found = pcall(support.eventually, function()
    return table.concat(support.logged, "\n"):find(text, 1, true)
  end)
  local log = support.take_log()
  assert(found, ("'%s' is not in: %s"):format(text, log))
  return log
end

--- As `start`, and returns once it is online.
function bridges.connect(...)
  local bridge = bridges.start(...)
  bridges.await_log "MQTT: connected"
  return bridge
end

--- Lets the bridge's delays pass, a second at a time, until the condition holds.
function bridges.hurry(condition)
  local turns = 0
  return support.eventually(function()
    turns = turns + 1
    if turns % 20 == 0 then support.advance(1) end
    return condition()
  end)
end

--- The `value` of each reading, without those whose cursor is a repeat.
function bridges.values(readings)
  local values, highest = {}, 0
  for _, reading in ipairs(readings) do
    if reading.cursor > highest then values[#values + 1], highest = reading.value, reading.cursor end
  end
  return values
end

return bridges
