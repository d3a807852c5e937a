-- Reports digital inputs as they change, through libgpiod's gpiomon, of version 1 or 2.
-- Usage: m2m run inputs.lua [-- CHIP [SERVER]], with the package gpiod installed.

local m2m     = require "m2m"
local m3da    = require "m2m.m3da"
local process = require "m2m.process"

local chip, server = ...
chip = chip or "gpiochip0"

local INPUTS = { { offset = 17, path = "inputs.door" }, { offset = 27, path = "inputs.float" } }

local tree = m2m.tree { ["inputs.stale"] = { value = true } }
local paths = {}
for _, input in ipairs(INPUTS) do
  tree:define(input.path, { type = "bool" })
  paths[input.offset] = input.path
end

local function with_offsets(argv)
  for _, input in ipairs(INPUTS) do table.insert(argv, input.offset) end
  return argv
end

local get, monitor
if assert(process.run { "gpiomon", "--version" }).stdout:find " v1%." then
  get = with_offsets { "gpioget", chip }
  -- Unless it is told otherwise, version 1 holds events back until they fill a buffer.
  monitor = with_offsets { "gpiomon", "--line-buffered", "--format=%o %e", chip }
else
  get = with_offsets { "gpioget", "--numeric", "--chip", chip }
  monitor = with_offsets { "gpiomon", "--format=%o %e", "--chip", chip }
end

-- Returns why it has stopped.
local function follow()
  -- gpiomon tells only of changes, so gpioget reads the levels first.
  local levels, problem = process.run(get)
  if not levels or levels.status ~= 0 then return levels and levels.stderr or problem end
  local next_level = levels.stdout:gmatch "[01]"
  for _, input in ipairs(INPUTS) do tree:set(input.path, next_level() == "1") end

  local gpiomon <close>, refusal = process.start(monitor)
  if not gpiomon then return refusal end
  tree:set("inputs.stale", false)
  for event in gpiomon.stdout:lines() do
    -- A rising edge is 1. A falling one is 0 in version 1, and 2 in version 2.
    local offset, edge = event:match "^(%d+) (%d)$"
    local path = paths[tonumber(offset)]
    if path then tree:set(path, edge == "1") end
  end
  return gpiomon.stderr:read_line(1) or "gpiomon has ended"
end

-- After a reload, the old script's gpiomon holds the lines for a moment. So a first try may fail.
m2m.spawn(function()
  local last_problem
  while true do
    local problem = follow()
    tree:set("inputs.stale", true)
    if problem ~= last_problem then m2m.log.warn("%s", tostring(problem):match "[^\n]*") end
    last_problem = problem
    m2m.sleep(1)
  end
end)

local uplink = assert(m3da.uplink(tree, { server = server or "tcp://127.0.0.1", id = "cabinet-3" }))
uplink:report("inputs")

m2m.run()
