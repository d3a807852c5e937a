-- A script's main chunk. It is no task, so that it can wait anywhere, as in plain Lua. Where it
-- can yield it leaves the turning of the loop to the agent, which can then replace it.

local Future = require "m2m.loop.future"
local log = require "m2m.log"
local loop = require "m2m.loop"
local script = require "m2m.agent.script"

---@class m2m.MainChunk
---@field private thread thread
---@field private resume function
local MainChunk = {}
MainChunk.__index = MainChunk

---@type table<thread, true>
local threads = setmetatable({}, { __mode = "k" })

---@return boolean turned
local function turn_loop()
  if threads[coroutine.running()] and coroutine.isyieldable() then return coroutine.yield() end
  return loop.turn(true)
end

---@param chunk function
---@param name string
---@param arguments string[]
---@param resume function as `coroutine.resume`
---@return m2m.MainChunk
function MainChunk.new(chunk, name, arguments, resume)
  local thread = coroutine.create(function() return script.call(chunk, name, arguments) end)
  threads[thread], Future.turn_loop = true, turn_loop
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
