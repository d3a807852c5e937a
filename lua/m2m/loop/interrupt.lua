-- Signals. The stand-alone interpreter notices Ctrl-C only while it runs Lua, and libuv sleeps on
-- through it, so under that interpreter the loop has to notice it instead.

local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local interrupt = {}

local watching, interrupted, survives_sigpipe = false, false, false

---Set by a host whose signals are its own. It calls a function, and drops the SIGPIPE that it causes.
---@type (fun(fn: function, ...: any): any)?
interrupt.hold_sigpipe = nil

---Calls a function in which libuv may write to a stream.
---@param fn function
---@param ... any
---@return any ...
function interrupt.sheltered(fn, ...)
  return fn(...)
end

---libuv's writes would otherwise end the process when a peer has gone.
function interrupt.survive_sigpipe()
  if survives_sigpipe then return end
  if interrupt.hold_sigpipe then
    interrupt.sheltered = interrupt.hold_sigpipe
  else
    local signal = resources.handle(uv.new_signal())
    signal:start("sigpipe", function() end)
    signal:unref()
  end
  survives_sigpipe = true
end

---The signal takes its usual course the second time, which ends even a script that never waits.
---@param name "SIGINT"|"SIGTERM"
---@param fn fun() must not wait
function interrupt.on_signal(name, fn)
  local signal = resources.handle(uv.new_signal())
  signal:start(uv.constants[name], fn)
  signal:unref()
  posix.catch_once(uv.constants[name])
end

---A C program that embeds Lua has no `arg`, and keeps its signals.
function interrupt.watch()
  if watching then return end
  watching = true
  if type(rawget(_G, "arg")) == "table" then
    interrupt.on_signal("SIGINT", function() interrupted = true end)
  end
end

---@return boolean whether Ctrl-C has come since the last call
function interrupt.take()
  local taken = interrupted
  interrupted = false
  return taken
end

return interrupt
