-- How commands talk: results on standard output, complaints on standard error.

local text = require "m2m.text"

local terminal = { SUCCESS = 0, FAILURE = 1, USAGE = 2 }

---@param format string
---@param ... any
---@return any written
---@return string? problem
function terminal.say(format, ...)
  local written, problem = io.stdout:write(format:format(...), "\n")
  if not written then return nil, problem end
  return io.stdout:flush()
end

---@param format string
---@param ... any
function terminal.complain(format, ...)
  io.stderr:write("m2m: ", text.printable(format:format(...)), "\n")
end

---@param message string
---@return integer status
function terminal.fail(message)
  terminal.complain("%s", message)
  return terminal.FAILURE
end

return terminal
