-- Adding and then cancelling timers from Lua, beside luv's own, at two sizes.

local harness = require "bench.harness"
local loop = require "m2m.loop"
local m2m = require "m2m"
local uv = require "luv"

local MANY = 500000

local function never() error "a cancelled timer fired" end

---@param count integer
---@return integer[] milliseconds up to a day
local function draw_delays(count)
  local delays = {}
  for i = 1, count do delays[i] = math.random(60000, 86400000) end
  return delays
end

---@param delays integer[]
---@param timers table
local function ours(delays, timers)
  local after = m2m.after
  for i = 1, #delays do timers[i] = after(delays[i] / 1000, never) end
  for i = 1, #delays do
    if not timers[i]:cancel() then error "a timer was not pending" end
  end
  assert(not loop.turn(false), "a timer is left")
end

---Closing a handle stops it, and luv frees none that is not closed.
---@param delays integer[]
---@param timers table
local function luvs(delays, timers)
  local new_timer = uv.new_timer
  for i = 1, #delays do
    local timer = new_timer()
    timer:start(delays[i], 0, never)
    timers[i] = timer
  end
  for i = 1, #delays do timers[i]:close() end
  assert(not uv.run "nowait", "a timer is left")
end

---@param work fun(delays: integer[], timers: table)
---@param count integer
---@return fun(): number timers a second
local function rate(work, count)
  return function()
    local delays, timers = draw_delays(count), draw_delays(count)
    return count / harness.time(function()
      work(delays, timers)
      timers = nil
      collectgarbage() -- neither has freed a timer until this
    end)
  end
end

math.randomseed(1)
for _, count in ipairs { MANY, MANY // 10 } do
  local a, b = harness.medians { rate(ours, count), rate(luvs, count) }
  harness.report(("Adding and cancelling %d timers"):format(count), a, "luv", b, "/s")
end
