-- Finds the C modules that are not built into libm2m. Two of them are unsafe for a host as they come.
-- luv exits on an error in a callback, and a failed allocation in it leaks, or jumps out of libuv.
-- LPeg, if it is refused memory while it compiles a pattern, later runs the half that it compiled.

local native = {}

-- These copy their function to another thread, so it must reach them as it is.
local FOR_THREADS = { new_thread = true, new_work = true }

---@param problem any
local function report(problem)
  require("m2m.base.log").failure("a luv callback", tostring(problem), "")
end

---@param library m2m.Library
---@param functions table
local function shield_all(library, functions)
  for name, fn in pairs(functions) do
    if type(fn) == "function" and not FOR_THREADS[name] then functions[name] = library.shield(fn, report) end
  end
end

---@param library m2m.Library
---@param uv table
local function shield_luv(library, uv)
  shield_all(library, uv)
  for name, class in pairs(debug.getregistry()) do
    local methods = type(name) == "string" and name:find "^uv_" and type(class) == "table" and class.__index
    if type(methods) == "table" then shield_all(library, methods) end
  end
end

---@type table<string, fun(library: m2m.Library, open: function, path: string): table>
local openers = {}

-- luv takes a thread key each time that it is loaded, and adds an exit handler for each state that
-- has no `_THREAD`. Neither may pile up as instances come and go.
function openers.luv(library, open, path)
  library.keep_loaded(path)
  local thread = rawget(_G, "_THREAD")
  rawset(_G, "_THREAD", true)
  local uv = require("m2m.loop.luv").open(open)
  rawset(_G, "_THREAD", thread)
  if library.owns_state then shield_luv(library, uv) end
  -- Were `require` to fail to keep it, its loop would be collected.
  package.loaded.luv = uv
  return uv
end

function openers.lpeg(library, open)
  local lpeg = open "lpeg"
  if library.owns_state then lpeg.match = library.shield(lpeg.match) end
  return lpeg
end

---@param library m2m.Library
---@param name string
---@return function|string loader or where it is not
---@return string? origin
local function search_our_folder(library, name)
  if name == "m2m.sys.guard" then error("m2m.sys.guard takes signals, so libm2m does without it", 0) end
  local path, problem = package.searchpath(name, library.module_folder .. "/?.so")
  if not path then return problem end
  return assert(package.loadlib(path, "luaopen_" .. name:gsub("%.", "_"))), path
end

---@param name "luv"|"lpeg"
---@param ours function
---@return function loader
---@return string origin
local function search_system(name, ours)
  for _, searcher in ipairs(package.searchers) do
    if searcher ~= ours then
      local loader, origin = searcher(name)
      if type(loader) == "function" then return loader, origin end
    end
  end
  error(("%s is missing: install the package lua-%s, or the rock %s"):format(name, name, name), 0)
end

---Works as one of `package.searchers`.
---@param library m2m.Library
---@param name string
---@param ours function the searcher that asks
---@return function|string loader
---@return string? origin
function native.search(library, name, ours)
  if not openers[name] then return library.shield(search_our_folder)(library, name) end
  if name == "luv" then library.check_descriptors() end
  local open, origin = library.shield(search_system)(name, ours)
  return library.shield(function() return openers[name](library, open, origin or name) end), origin
end

return native
