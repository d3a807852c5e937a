-- A user's script or application: its text, and its errors as they are shown.

local sources = require "m2m.base.source"

---`neighbours` is what `prepare` has put at the start of `package.path`.
local script = { neighbours = "" }

---@class m2m.Script
---@field name string as Lua names a chunk
---@field source string
---@field folder? string the absolute path of an application, whose main.lua this is
---@field snapshot? string its modules, if their files may change

local OUR_FRAMES = "\n\t%[C%]: in function 'xpcall'\n\t[^\n]*agent/script%.lua.*"

---@param path string
---@return boolean
function script.is_folder(path)
  return path ~= "" and require("luv").fs_stat(path .. "/.") ~= nil
end

---@param path string of a script, or of a folder with main.lua
---@param shown? string the path as the user gave it
---@return m2m.Script?
---@return string? problem
function script.read(path, shown)
  if script.is_folder(path) then return require("m2m.agent.application").read(path, shown or path) end
  local source, problem = sources.read(path)
  return source and { name = "@" .. (shown or path), source = source }, problem
end

---@param text m2m.Script
---@return string identity that differs if any of its Lua does
function script.identity(text)
  return text.snapshot and require("m2m.agent.application").identity(text) or text.source
end

---@param text m2m.Script
---@param globals table
---@return function? chunk
---@return string? problem
function script.compile(text, globals)
  return sources.load(text.source, text.name, "t", globals)
end

---An error from `assert` has no position, so it gets that of the script's innermost line.
---@param name string
---@return fun(problem: any): string
local function explainer(name)
  return function(problem)
    local message = tostring(problem)
    for level = 2, message:find "^[^\n]-:%d+: " and 0 or 200 do
      local frame = debug.getinfo(level, "Sl")
      if frame and frame.source == name then
        message = ("%s:%d: %s"):format(name:sub(2), frame.currentline, message)
        break
      end
    end
    return (debug.traceback(message, 2):gsub(OUR_FRAMES, ""))
  end
end

---@param chunk function
---@param name string
---@param arguments string[]
---@return string? report of its error, with a traceback
function script.call(chunk, name, arguments)
  local finished, report = xpcall(chunk, explainer(name), table.unpack(arguments))
  return not finished and tostring(report) or nil
end

---Sets `arg`, whose item 0 also names the default state directory.
---@param path string
---@param arguments string[]
function script.set_arguments(path, arguments)
  if script.is_folder(path) then path = require("m2m.agent.application").name(path) end
  rawset(_G, "arg", table.move(arguments, 1, #arguments, 1, { [0] = path }))
end

---Lets a script require its neighbours, and find its arguments. An application's search path is left to
---its environment.
---@param path string
---@param arguments string[]
function script.prepare(path, arguments)
  if not script.is_folder(path) then
    local folder = path:match "^.*/" or "./"
    script.neighbours = ("%s?.lua;%s?/init.lua;"):format(folder, folder)
    package.path = script.neighbours .. package.path
  end
  script.set_arguments(path, arguments)
end

return script
