-- Serial lines, as pseudo-terminals that socat makes. Ending socat unplugs the adapter.

local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"
local uv = require "luv"

local pty = {}

function pty.join(path, other)
  local adapter = process.start { "socat", "pty,link=" .. path, other, env = { LD_PRELOAD = false } }
  support.eventually(function() return uv.fs_stat(path) end)
  return adapter
end

--- Gives the far end of a new line at the path, and its adapter.
function pty.plug(path)
  local listener = raw.listen()
  local adapter = pty.join(path, listener.address:gsub("://", ":") .. ",nodelay")
  return listener.accept(), adapter
end

return pty
