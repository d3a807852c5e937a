-- Warnings about calls of Lua's own that do not fit the loop. Each run of a script gets one of each.

local check = require "m2m.base.check"
local log = require "m2m.base.log"

local mistakes = {}

local ADVICE = {
  ["coroutine.yield"] = "in a task waits for nothing, and keeps the processor busy; use m2m.sleep, "
    .. "or m2m.queue to wait for a value",
  ["io.popen"] = "blocks every task while it waits for its program; use m2m.process.run or m2m.process.start",
  ["os.execute"] = "blocks every task until its program ends; use m2m.process.run",
}

local REGISTRY_GLOBALS = 2

---By the globals, which each run of a script has to itself.
---@type table<table, table<string, true>>
local warned = setmetatable({}, { __mode = "k" })

---@param thread thread
---@return string position of its innermost code that is not ours, as in an error; empty if it has none
local function find_position(thread)
  for level = 0, math.maxinteger do
    local frame = debug.getinfo(thread, level, "Sl")
    if not frame then break end
    if frame.currentline > 0 and frame.source:sub(1, #check.OWN_SOURCE) ~= check.OWN_SOURCE then
      return ("%s:%d: "):format(frame.short_src, frame.currentline)
    end
  end
  return ""
end

---@param call "coroutine.yield"|"io.popen"|"os.execute"
---@param thread thread that is in the call
function mistakes.warn(call, thread)
  local globals = debug.getregistry()[REGISTRY_GLOBALS]
  warned[globals] = warned[globals] or {}
  if warned[globals][call] then return end
  warned[globals][call] = true
  log.warn("%s%s %s", find_position(thread), call, ADVICE[call])
end

return mistakes
