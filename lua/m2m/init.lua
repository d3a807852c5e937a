-- The runtime's public names. Each protocol is a module of its own.

local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local core = require "m2m.core"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local spawn = require "m2m.loop.spawn"
local timers = require "m2m.loop.timers"

local TREE_OPTIONS = { allow_unauthenticated_sys = check.boolean }

---@param tree m2m.Tree
local function add_system(tree)
  require("m2m.agent.sys").add_to(tree)
end

---@param leaves? table<string, m2m.LeafOptions|m2m.Value>
---@param options? {allow_unauthenticated_sys: boolean?}
---@return m2m.Tree
local function new_tree(leaves, options)
  options = check.options("m2m.tree", options, TREE_OPTIONS)
  return Tree.new(leaves, add_system, options.allow_unauthenticated_sys)
end

return {
  version = "0.1.0",
  null = core.bysant.null,
  log = { debug = log.debug, info = log.info, warn = log.warn, error = log.error },
  tree = new_tree,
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
