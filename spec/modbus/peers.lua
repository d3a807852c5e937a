-- Modbus software that we did not write.

local process = require "spec.support.process"
local pty = require "spec.support.pty"
local support = require "spec.support"
local uv = require "luv"

local peers = {}

local ALONE = { LD_PRELOAD = false }

--- Returns the two ends of a cable.
function peers.cable()
  local folder = support.folder()
  pty.join(folder .. "/a", "pty,rawer,link=" .. folder .. "/b")
  support.eventually(function() return uv.fs_stat(folder .. "/b") end)
  return folder .. "/a", folder .. "/b"
end

--- Debian's own Python has pymodbus.
function peers.pymodbus(...)
  return process.start { env = ALONE, "/usr/bin/python3", "spec/modbus/peer.py", ... }
end

function peers.mbpoll(arguments)
  local command = { env = ALONE, "mbpoll", "-1", "-0", "-q", "-o", "5" }
  for word in arguments:gmatch "%S+" do command[#command + 1] = word end
  return process.start(command):wait()
end

return peers
