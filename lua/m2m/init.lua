-- The runtime's public names. Each protocol is a module of its own.

local clock = require "m2m.loop.clock"
local core = require "m2m.core"
local log = require "m2m.log"
local loop = require "m2m.loop"
local spawn = require "m2m.loop.spawn"
local timers = require "m2m.loop.timers"
local tree = require "m2m.tree"

return {
  version = "0.1.0",
  null = core.bysant.null,
  log = { debug = log.debug, info = log.info, warn = log.warn, error = log.error },
  tree = tree.new,
  spawn = spawn,
  sleep = timers.sleep,
  after = timers.after,
  every = timers.every,
  ---@param line string
  ---@param fn fun()
  ---@return m2m.Timer
  cron = function(line, fn) return require("m2m.loop.cron").start(line, fn) end,
  run = loop.run,
  stop = loop.stop,
  ---@return number seconds on the monotonic clock
  now = function() return clock.now() end,
}
