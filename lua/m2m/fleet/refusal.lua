-- How the service fails: its insides raise a refusal, and its edge returns that as nil, message, code.

local check = require "m2m.base.check"

local refusal = {}

local Refusal = { __tostring = function(self) return self.message end }

---@param code string
---@param format string
---@param ... any
function refusal.raise(code, format, ...)
  error(setmetatable({ code = code, message = format:format(...) }, Refusal))
end

---@generic T
---@param name string
---@param value T
---@param expectation m2m.Expectation
---@return T value
function refusal.unless(name, value, expectation)
  if expectation.test(value) then return value end
  return refusal.raise("invalid", "'%s' must be %s", name, expectation.wanted)
end

---@param options any
---@param known table<string, m2m.Expectation>
---@return table options
function refusal.options(options, known)
  if options == nil then return {} end
  if type(options) ~= "table" then refusal.raise("invalid", "the options must be a table") end
  local name = check.wrong_field(options, known)
  if known[name] then
    refusal.unless(name, options[name], known[name])
  elseif name ~= nil then
    refusal.raise("invalid", "'%s' is not known here", name)
  end
  return options
end

---A message handler for xpcall.
---@param problem any
---@return any problem with a traceback, unless it is a refusal
function refusal.trace(problem)
  return getmetatable(problem) == Refusal and problem or debug.traceback(problem, 2)
end

---Takes the results of xpcall. Any other error than a refusal is raised again.
---@param succeeded boolean
---@param ... any
---@return any ...
function refusal.conclude(succeeded, ...)
  if succeeded then return ... end
  local problem = ...
  if getmetatable(problem) ~= Refusal then error(problem, 0) end
  return nil, problem.message, problem.code
end

return refusal
