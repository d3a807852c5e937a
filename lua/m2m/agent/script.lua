-- A user's script or application: its text, its modules, and its errors as they are shown.

local sources = require "m2m.base.source"

local script = {}

---@class m2m.Script
---@field name string as Lua names a chunk
---@field source string
---@field folder? string the absolute path of an application, whose main.lua this is
---@field snapshot? string its modules, if their files may change

local OUR_FRAMES = "\n\t%[C%]: in function 'xpcall'\n\t[^\n]*agent/script%.lua.*"

local FOLDER_IDENTITY = "\0folder"

-- What `prepare` has put at the start of `package.path`.
local neighbours = ""

---@param path string
---@return boolean
function script.is_folder(path)
  return path ~= "" and require("luv").fs_stat(path .. "/.") ~= nil
end

---@param path string of a folder
---@return string path that ends in its name, and not in a dot or a slash
function script.name_folder(path)
  local trimmed = path:gsub("/+$", "")
  return ("/" .. trimmed):find "/%.?%.?$" and require("luv").fs_realpath(path) or trimmed
end

---@param path string
---@param shown string
---@return m2m.Script?
---@return string? problem
local function read_folder(path, shown)
  local uv = require "luv"
  local folder = uv.fs_realpath(path)
  if not (folder and uv.fs_lstat(folder .. "/main.lua")) then
    return nil, shown .. " is a folder with no main.lua"
  end
  local source, problem = sources.read(folder .. "/main.lua")
  if not source then return nil, problem end
  return {
    name = "@" .. shown:gsub("/*$", "/main.lua", 1), source = source, folder = folder,
    snapshot = require("m2m.agent.snapshot").take(folder),
  }
end

---@param path string of a script, or of a folder with main.lua
---@param shown? string the path as the user gave it
---@return m2m.Script?
---@return string? problem
function script.read(path, shown)
  if script.is_folder(path) then return read_folder(path, shown or path) end
  local source, problem = sources.read(path)
  return source and { name = "@" .. (shown or path), source = source }, problem
end

---@param text m2m.Script
---@return string identity that differs if any of its Lua does
function script.identity(text)
  if not text.snapshot then return text.source end
  return FOLDER_IDENTITY .. ("<s4"):pack(text.source) .. text.snapshot
end

---@param text m2m.Script
---@param identity string of an earlier one from the same path
---@return m2m.Script earlier
function script.restore(text, identity)
  if identity:sub(1, #FOLDER_IDENTITY) ~= FOLDER_IDENTITY then
    return { name = text.name, source = identity }
  end
  local source, rest = ("<s4"):unpack(identity, #FOLDER_IDENTITY + 1)
  return { name = text.name, source = source, folder = text.folder, snapshot = identity:sub(rest) }
end

---@param folder string that ends in a slash
---@return string
local function templates(folder)
  return ("%s?.lua;%s?/init.lua;"):format(folder, folder)
end

---An application must not find the modules of the script that it has replaced.
---@param folder string
---@param path string as `package.path` was at the start
---@return string path for the application in that folder
function script.search_path(folder, path)
  if path:sub(1, #neighbours) == neighbours then path = path:sub(#neighbours + 1) end
  return templates(folder .. "/") .. path
end

---As `package.searchpath`, but it looks in the snapshot too.
---@param text? m2m.Script
---@param name string of a module
---@param path string
---@return string? file
---@return string? source if the snapshot has it
function script.search(text, name, path)
  if not (text and text.folder and text.snapshot) then return (package.searchpath(name, path)) end
  local prefix, stem = text.folder .. "/", name:gsub("%.", "/")
  for template in path:gmatch "[^;]+" do
    local file = template:gsub("%?", function() return stem end)
    local source = file:sub(1, #prefix) == prefix
      and require("m2m.agent.snapshot").find(text.snapshot, file:sub(#prefix + 1)) or nil
    if source or package.searchpath(name, template) then return file, source end
  end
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

---Lets a script require its neighbours, and find its arguments. An application's search path is left to
---its environment, and `arg[0]` here only names its state directory.
---@param path string
---@param arguments string[]
function script.prepare(path, arguments)
  if script.is_folder(path) then
    path = script.name_folder(path)
  else
    neighbours = templates(path:match "^.*/" or "./")
    package.path = neighbours .. package.path
  end
  rawset(_G, "arg", table.move(arguments, 1, #arguments, 1, { [0] = path }))
end

return script
