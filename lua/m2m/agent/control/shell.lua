-- The agent's side of m2m shell: evaluates what the user typed, among the script's globals.

local inspect = require "m2m.agent.control.inspect"
local spawn = require "m2m.loop.spawn"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"

local shell = {}

---@alias m2m.ShellNames fun(): table, table gives the script's globals, and the conveniences

---@class m2m.Shell
---@field private session m2m.ControlSession
---@field private names table the environment of all that is typed
---@field private thread? thread that of the latest evaluation
---@field private dropping? boolean
local Shell = {}
Shell.__index = Shell

-- With this much output unread, an evaluation's `print` waits, and any other's is dropped.
local WAIT_AT, DROP_AT = 64 << 10, 1 << 20
local PATIENCE = 0.02
local MAX_LINE = 1 << 20
local OUR_FRAMES = "\n\t%[C%]: in function 'xpcall'\n\t[^\n]*control/shell%.lua.*"

---@private
---@param line string
function Shell:write(line)
  local session = self.session
  while session.backlog() > WAIT_AT and task.current() == self.thread do timers.sleep(PATIENCE) end
  local was_dropping = self.dropping
  self.dropping = session.backlog() > DROP_AT
  if self.dropping then return was_dropping or session.tell "... (output was dropped)" end
  session.tell(#line > MAX_LINE and ("%s... (%d bytes)"):format(line:sub(1, MAX_LINE), #line) or line)
end

---@param value any
---@return string
local function as_text(value)
  return type(value) == "string" and value or inspect(value)
end

---@private
---@param convert fun(value: any): string
---@param ... any
function Shell:show(convert, ...)
  local values = table.pack(...)
  for i = 1, values.n do values[i] = convert(values[i]) end
  self:write(table.concat(values, "\t"))
end

---@param get_names m2m.ShellNames
---@param name any
---@return any
local function look_up(get_names, name)
  local globals, conveniences = get_names()
  if name == "_G" then return globals end
  local value = rawget(globals, name)
  if value == nil then value = conveniences[name] end
  if value == nil then value = globals[name] end
  return value
end

---@param session m2m.ControlSession
---@param get_names m2m.ShellNames
---@return m2m.Shell
local function open(session, get_names)
  local self = setmetatable({ session = session }, Shell)
  self.names = setmetatable({ print = function(...) self:show(as_text, ...) end }, {
    __index = function(_, name) return look_up(get_names, name) end,
  })
  return self
end

---A chunk's argument is a function that it calls at its end, to keep its locals for the next one.
---@private
---@param source string
---@return function? chunk
---@return string? problem
function Shell:compile(source)
  local function attempt(code) return load(code, "=shell", "t", self.names) end
  local expression, as_expression = attempt("return " .. source)
  if expression then return expression end
  local statements, problem = attempt(source)
  if statements then return attempt(source .. "\n;(...)()") or statements end
  return nil, as_expression:find "<eof>$" and as_expression or problem
end

---@param problem any
---@return string
local function explain(problem)
  return (debug.traceback(as_text(problem), 2):gsub(OUR_FRAMES, ""))
end

---@private
---@param succeeded boolean
---@param ... any
---@return table? result
---@return string? message
---@return string? code
function Shell:conclude(succeeded, ...)
  if not succeeded then return nil, as_text((...)), "failed" end
  if select("#", ...) == 0 then return {} end
  local shown, problem = pcall(self.show, self, inspect, ...)
  if shown then return {} end
  return nil, as_text(problem), "failed"
end

---@private
---@param chunk function
---@return table? result
---@return string? message
---@return string? code
function Shell:run(chunk)
  local function keep_locals()
    for index = 1, math.maxinteger do
      local name, value = debug.getlocal(2, index)
      if not name then return end
      if name:sub(1, 1) ~= "(" then self.names[name] = value end
    end
  end
  self.thread = coroutine.running()
  task.requests[self.thread] = true
  return self:conclude(xpcall(chunk, explain, keep_locals))
end

---Values and whatever is printed reach the client as output.
---@param source string
---@return table? result
---@return string? message
---@return string? code "unfinished" if more lines could complete the source
function Shell:evaluate(source)
  local chunk, problem = self:compile(source)
  if not chunk then return nil, problem, problem:find "<eof>$" and "unfinished" or "failed" end
  local evaluation <close> = spawn(self.run, self, chunk)
  function self.session.on_interrupt() evaluation:cancel() end
  return evaluation:join()
end

---@param get_names m2m.ShellNames
---@return m2m.ControlHandler handler of the request {source}
function shell.handler(get_names)
  return function(request, session)
    if type(request) ~= "table" or type(request.source) ~= "string" then
      return nil, "the request has no source", "malformed"
    end
    session.shell = session.shell or open(session, get_names)
    return session.shell:evaluate(request.source)
  end
end

return shell
