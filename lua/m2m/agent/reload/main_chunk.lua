-- A script's main chunk. It is no task, so that it can wait anywhere, as in plain Lua. Where it
-- can yield it leaves the turning of the loop to the agent, which can then replace it.

local Future = require "m2m.loop.future"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local script = require "m2m.agent.script"

---@class m2m.MainChunk
---@field thread thread
---@field private resume function
local MainChunk = {}
MainChunk.__index = MainChunk

local WAITING = {}

---@return boolean turned
local function turn_loop()
  if coroutine.isyieldable() then return coroutine.yield(WAITING) end
  return loop.turn(true)
end

---Makes a wait inside a main chunk's own coroutines pass up through them, unseen. Call it once.
function MainChunk.relay_waits()
  local resume, wrap = coroutine.resume, coroutine.wrap
  local function after_resume(thread, ...)
    if not rawequal((select(2, ...)), WAITING) then return ... end
    return after_resume(thread, resume(thread, turn_loop()))
  end
  local function after_call(wrapped, ...)
    if not rawequal((...), WAITING) then return ... end
    return after_call(wrapped, wrapped(turn_loop()))
  end
  rawset(coroutine, "resume", function(thread, ...) return after_resume(thread, resume(thread, ...)) end)
  rawset(coroutine, "wrap", function(body)
    local wrapped = wrap(body)
    return function(...) return after_call(wrapped, wrapped(...)) end
  end)
  Future.wait_by(turn_loop)
end

---@param chunk function
---@param name string
---@param arguments string[]
---@param resume function as `coroutine.resume`
---@return m2m.MainChunk
function MainChunk.new(chunk, name, arguments, resume)
  local thread = coroutine.create(function() return script.call(chunk, name, arguments) end)
  return setmetatable({ thread = thread, resume = resume }, MainChunk)
end

---Runs it until it waits again. Call it after each turn of the loop.
---@param turned boolean false if the loop had nothing left
---@return boolean has_ended
---@return string? report of its error
function MainChunk:advance(turned)
  if coroutine.status(self.thread) == "dead" then return true end
  local _, report = self.resume(self.thread, turned)
  if coroutine.status(self.thread) ~= "dead" then return false end
  return true, report and tostring(report)
end

function MainChunk:close()
  if coroutine.status(self.thread) ~= "suspended" then return end
  local closed, problem = coroutine.close(self.thread)
  if not closed then log.failure("closing the main chunk", tostring(problem), "") end
end

return MainChunk
