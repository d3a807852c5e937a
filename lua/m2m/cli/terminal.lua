-- How commands talk: results on standard output, complaints on standard error.

local text = require "m2m.base.text"

local terminal = { SUCCESS = 0, FAILURE = 1, USAGE = 2 }

---@param format string
---@param ... any
function terminal.complain(format, ...)
  io.stderr:write("m2m: ", text.printable(format:format(...)), "\n")
end

---Ends the program, for wrong usage that shows only once the arguments are parsed.
---@param format string
---@param ... any
function terminal.refuse(format, ...)
  terminal.complain(format, ...)
  os.exit(terminal.USAGE, true)
end

---Calls one of our functions with what the user typed, so that its misuse is wrong usage.
---@param fn function
---@param ... any
---@return any result
---@return string? message
function terminal.with_usage(fn, ...)
  local returned, result, message = pcall(fn, ...)
  if returned then return result, message end
  local misuse = tostring(result):gsub("^%S+:%d+: ", ""):match "^[%a%d]+[.:]%a+: (.*)"
  return misuse and terminal.refuse("%s", misuse) or error(result, 0)
end

---@param message string
---@return integer status
function terminal.fail(message)
  terminal.complain("%s", message)
  return terminal.FAILURE
end

---Writes and flushes a line, or else ends the program: a result must never be lost unnoticed.
---@param format string
---@param ... any
function terminal.say(format, ...)
  local written, problem = io.stdout:write(format:format(...), "\n")
  if written then written, problem = io.stdout:flush() end
  if not written then os.exit(terminal.fail("cannot write: " .. problem), true) end
end

return terminal
