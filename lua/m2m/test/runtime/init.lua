-- A private copy of m2m, for one simulation.
--
-- Each of our Lua modules is loaded anew into it, so whatever a module keeps (timers, jobs, ports, the state,
-- the log's limits) belongs to that simulation alone, and the test's own m2m is left as it is. The modules
-- that reach the real loop and disk are replaced by others in this folder. Modules in C are shared.

local runtime = {}

local REPLACEMENTS = {
  ["m2m.loop"] = "m2m.test.runtime.loop",
  ["m2m.loop.wheel"] = "m2m.test.runtime.wheel",
  ["m2m.state.leaves"] = "m2m.test.runtime.leaves",
  ["m2m.sys.guard"] = "m2m.test.runtime.guard",
  luv = "m2m.test.runtime.luv",
}

local FUNCTIONS = [[
  _VERSION assert collectgarbage error getmetatable ipairs load loadfile next pairs pcall print rawequal
  rawget rawlen rawset select setmetatable tonumber tostring type warn xpcall]]

runtime.LIBRARIES = { "coroutine", "debug", "io", "math", "os", "string", "table", "utf8" }

---Compiling would take most of the time of a short test. A module in C is false.
---@type table<string, string|false>
local compiled = {}

---@param name string
---@return string|false|nil bytecode false for a module in C, and nil if there is none
local function compile(name)
  for _, search in ipairs(package.searchers) do
    local loader = search(name)
    if type(loader) == "function" then
      return debug.getinfo(loader, "S").what == "main" and string.dump(loader)
    end
  end
end

---@param from table
---@return table globals Lua's own, with a copy of each library, and none of the test's
function runtime.copy_globals(from)
  local globals = {}
  for name in FUNCTIONS:gmatch "%S+" do globals[name] = from[name] end
  for _, name in ipairs(runtime.LIBRARIES) do
    globals[name] = {}
    for key, value in pairs(from[name]) do globals[name][key] = value end
  end
  globals._G = globals
  return globals
end

---@return fun(name: string): any require that loads into a new copy
function runtime.new()
  local globals, loaded = runtime.copy_globals(_G), {}
  loaded["m2m.test.runtime"] = runtime --[[@as any]]
  local function open(name)
    local file = REPLACEMENTS[name] or name
    if not file:find "^m2m%f[.\0]" then return require(name) end
    if compiled[file] == nil then compiled[file] = compile(file) end
    if not compiled[file] then return require(file) end
    return assert(load(compiled[file], "=" .. file, "b", globals))(name)
  end
  function globals.require(name)
    if loaded[name] == nil then loaded[name] = open(name) or true end
    return loaded[name]
  end
  globals.package = setmetatable({ loaded = loaded }, { __index = package })
  loaded["m2m.loop.luv"] = { load = function() return globals.require "luv" end }
  return globals.require
end

---@return uv
function runtime.real_luv()
  return require("m2m.loop.luv").load()
end

---Not that of agent/limits.lua, which would keep the first simulation from being collected.
---@param position string
---@param seconds number
---@return string error
local function on_overrun(position, seconds)
  return ("%s: stopped after %g s without waiting"):format(position, seconds)
end

---A Lua state has one guard, which only its main thread can open. It outlasts this module, which busted loads
---anew for each file.
---@param own_source string
---@return any guard nil under a debugger or luacov, whose hook it would take
function runtime.real_guard(own_source)
  if debug.gethook() then return nil end
  local opened, is_main = debug.getregistry()["m2m.guard.instance"], select(2, coroutine.running())
  if opened or not is_main then return opened end
  return require("m2m.sys.guard").open(own_source, on_overrun)
end

return runtime
