-- The transport of serial://: a line, as a stream.

local Stream = require "m2m.net.stream"
local failure = require "m2m.net.failure"
local posix = require "m2m.sys.posix"
local uv = require "luv"

local serial = { carries_datagrams = false }

---@param descriptor userdata
---@param line m2m.LineSettings
---@return string? cause of a failure
local function set_rs485(descriptor, line)
  if not line.rs485 then return nil end
  local is_taken, errno =
    posix.serial_rs485(descriptor, line.rs485 == "on", line.rts, line.rts_before_ms, line.rts_after_ms)
  if is_taken then return nil end
  if errno and uv.translate_sys_error(errno):find "^ENOTTY" then return "NO_RS485" end
  return "ENOTSUP"
end

---@param where m2m.Address
---@return m2m.Stream?
---@return string? message
---@return string? code
function serial.connect(where)
  local line = where.line
  local descriptor, errno =
    posix.serial_open(where.path, line.baud, line.bits, line.parity, line.stop, line.flow)
  if not descriptor then return failure.to("open", where, errno) end
  local fd, stream, cause = descriptor:fileno(), nil, set_rs485(descriptor, line)
  if not cause then stream, cause = Stream.adopt(descriptor, "serial") end
  if not stream then
    descriptor:close()
    return failure.to("open", where, cause)
  end
  if line.flow ~= "none" then
    -- Closing waits for what is unsent, which flow control can hold back for half a minute.
    function stream.discard() posix.serial_discard(fd) end
    stream.on_close = stream.discard
  end
  return stream
end

return serial
