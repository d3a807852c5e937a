-- The loop that connects again whenever a connection or an attempt has ended, with back-off.

local Future = require "m2m.loop.future"
local clock = require "m2m.loop.clock"
local spawn = require "m2m.loop.spawn"

---@class m2m.Reconnector
---@field package delay m2m.Future resolved to cut the next wait short
---@field private task m2m.Task
local Reconnector = {}
Reconnector.__index = Reconnector

---Both functions run in its task, and `connect` runs before this returns.
---@generic T
---@param backoff m2m.Backoff is reset after a connection that lasted longer than its cap
---@param connect fun(): T?, string? makes one attempt
---@param serve fun(connection: T?, problem: string?) gets its results, and returns when that has ended
---@return m2m.Reconnector
function Reconnector.start(backoff, connect, serve)
  local self = setmetatable({ delay = Future.new() }, Reconnector)
  self.task = spawn(function()
    while true do
      local connection, problem = connect()
      local connected_at = clock.now()
      self.delay = Future.new()
      serve(connection, problem)
      if clock.now() - connected_at > backoff.cap then backoff:reset() end
      self.delay:wait(backoff:next())
    end
  end)
  return self
end

---Skips the wait before the next attempt, unless an attempt is under way.
function Reconnector:retry_now()
  self.delay:resolve()
end

function Reconnector:close()
  self.task:cancel()
end

return Reconnector
