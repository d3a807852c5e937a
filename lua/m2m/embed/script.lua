-- Runs the scripts that a C host loads.

local check = require "m2m.base.check"
local sources = require "m2m.base.source"

local script = {}

---Whether the Lua state is ours, so that we may set its `arg` and its path.
script.owns_state = false

---Whether the next `m2m.tree` is the first of its script.
script.wants_tree = true

local OUR_FRAMES = "\n\t%[C%]: in function 'xpcall'\n\t[^\n]*embed/script%.lua.*"

---@type string?
local exit_message

---Stands in for `os.exit`: it ends the calling code, and tells the host to stop.
---@param status? boolean|integer
function script.exit(status)
  exit_message = ("the script called os.exit(%s)"):format(status == nil and "" or status)
  error(exit_message, 0)
end

---@return boolean
function script.has_exited()
  return exit_message ~= nil
end

---@return string? message if `os.exit` has been called since the last time
function script.take_exit()
  local message = exit_message
  exit_message = nil
  return message
end

---@return string? problem why this is no place to load a script, or to turn or close the loop
function script.why_busy()
  -- libm2m knows of its own callbacks, but not of the C functions in a host's own state.
  local loop = not script.owns_state and package.loaded["m2m.loop"]
  return loop and not loop.is_free() and "a task or a handler cannot load, step, run or close" or nil
end

---@param problem any
---@return string
local function explain(problem)
  return (debug.traceback(tostring(problem), 2):gsub(OUR_FRAMES, ""))
end

---@param chunk? function
---@param problem? string why there is no chunk
---@return true?
---@return string? message
---@return string? code
local function start(chunk, problem)
  if script.why_busy() then return nil, script.why_busy(), "in_callback" end
  if not chunk then return nil, problem, "script" end
  script.wants_tree = true
  local earlier_exit = script.take_exit() -- is for the next step to report
  local finished, report = xpcall(chunk, explain)
  local own_exit = exit_message
  exit_message = earlier_exit
  if own_exit then return nil, own_exit, "stopped" end
  if not finished then return nil, report, "script" end
  return true
end

---@param where string
---@param name string
---@param value any
---@return string? problem
local function find_misuse(where, name, value)
  local fits, problem = pcall(check.argument, where, name, value, check.string)
  return not fits and problem or nil
end

---@param path? string
---@return any ... as `start`
function script.load_file(path)
  local misuse = find_misuse("m2m_load_file", "path", path)
  if misuse then return nil, misuse, "misuse" end
  local chunk, problem = sources.load_file(path, "t")
  if chunk and script.owns_state then
    local folder = path:match "^.*/" or "./"
    local neighbours = folder .. "?.lua;" .. folder .. "?/init.lua;"
    if not package.path:find(neighbours, 1, true) then package.path = neighbours .. package.path end
    rawset(_G, "arg", { [0] = path })
  end
  return start(chunk, problem)
end

---@param source? string
---@param name? string
---@return any ... as `start`
function script.load_string(source, name)
  local misuse = find_misuse("m2m_load_string", "source", source)
  if misuse then return nil, misuse, "misuse" end
  return start(sources.load(source, "=" .. (name or "script"), "t"))
end

return script
