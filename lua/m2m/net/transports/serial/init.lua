-- The transport of serial://: a line, as a stream.

local Stream = require "m2m.net.stream"
local failure = require "m2m.net.failure"
local posix = require "m2m.sys.posix"
local uv = require "luv"

local serial = { carries_datagrams = false }

---@param where m2m.Address
---@return m2m.Stream?
---@return string? message
---@return string? code
function serial.connect(where)
  local line = where.line
  local descriptor, errno =
    posix.serial_open(where.path, line.baud, line.bits, line.parity, line.stop, line.flow)
  if not descriptor then return failure.to("open", where, errno) end
  local fd, handle = descriptor:fileno(), uv.new_pipe(false)
  local stream = Stream.new(handle, "serial")
  local opened, cause = handle:open(fd)
  if not opened then
    descriptor:close()
    stream:abort()
    return failure.to("open", where, cause)
  end
  descriptor:disown()
  if line.flow ~= "none" then
    -- Closing waits for what is unsent, which flow control can hold back for half a minute.
    function stream.discard() posix.serial_discard(fd) end
    stream.on_close = stream.discard
  end
  return stream
end

return serial
