-- The runtime's public names. Each protocol is a module of its own.

local Owner = require "m2m.loop.owner"
local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local core = require "m2m.core"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local spawn = require "m2m.loop.spawn"
local timers = require "m2m.loop.timers"

local m2m = {
  version = "0.2.0",
  null = core.bysant.null,
  log = { debug = log.debug, info = log.info, warn = log.warn, error = log.error },
  after = timers.after,
  stop = loop.stop,
}

local TREE_OPTIONS = { allow_unauthenticated_sys = check.boolean }

---@param tree m2m.Tree
local function add_system(tree)
  require("m2m.agent.sys").add_to(tree)
end

---@param tree m2m.Tree
local function cancel_watchers(tree)
  for _, watcher in ipairs(tree.watchers:list()) do watcher:cancel() end
end

---@param leaves? table<string, m2m.LeafOptions|m2m.Value>
---@param options? {allow_unauthenticated_sys: boolean?}
---@return m2m.Tree
function m2m.tree(leaves, options)
  options = check.options("m2m.tree", options, TREE_OPTIONS)
  return Owner.register(Tree.new(leaves, add_system, options.allow_unauthenticated_sys), cancel_watchers)
end

---@param fn function
---@param ... any
---@return m2m.Task
function m2m.spawn(fn, ...)
  local owner, spawned = Owner.running(), spawn(fn, ...)
  if owner then owner:add_task(spawned) end
  return spawned
end

---@param seconds number
function m2m.sleep(seconds)
  check.argument("m2m.sleep", "seconds", seconds, check.seconds)
  local owner = Owner.running()
  if owner then owner:sleep(timers.sleep, seconds) else timers.sleep(seconds) end
end

---@param seconds number
---@param fn fun()
---@return m2m.Interval
function m2m.every(seconds, fn)
  return timers.every(seconds, fn, Owner.running())
end

---@param line string
---@param fn fun()
---@param options? {catch_up: boolean?}
---@return m2m.CronJob
function m2m.cron(line, fn, options)
  if options ~= nil then return require "m2m.state.cron_runs"(line, fn, options, Owner.running()) end
  return require("m2m.loop.cron").start(line, fn, Owner.running())
end

---@param options? {limit: integer?}
---@return m2m.TaskQueue
function m2m.queue(options)
  return require("m2m.loop.queue").new(options)
end

---@return m2m.Mutex
function m2m.lock()
  return require("m2m.loop.mutex").new()
end

---@param fn fun(): any, any
function m2m.health(fn)
  require("m2m.loop.health").add(check.argument("m2m.health", "fn", fn, check.func))
end

---@param path string
---@return string
function m2m.locate(path)
  return Owner.locate(check.argument("m2m.locate", "path", path, check.string))
end

function m2m.run()
  local on_run = Owner.surroundings().on_run
  if on_run then on_run() end
  loop.run()
end

---@return number seconds on the monotonic clock
function m2m.now()
  return clock.now()
end

return Owner.per_script(m2m, function(owner)
  return { after = timers.after_for(owner), now = m2m.now }
end)
