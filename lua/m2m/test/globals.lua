-- The globals and the Lua modules of one run of a simulated script. Unlike agent/reload/environment.lua, it
-- changes nothing of the Lua state's own, which the test and other simulations are using.

local Future = require "m2m.loop.future"
local check = require "m2m.base.check"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local runtime = require "m2m.test.runtime"
local sources = require "m2m.base.source"

local COMMAND_NOT_FOUND, ENOENT = 127, 2

---@param name string
---@return boolean
local function is_ours(name)
  return name == "luv" or name:find "^m2m%f[.\0]" ~= nil
end

---@param globals table
---@param name string
---@return function? loader nil if there is no such module in Lua
---@return string? path
local function find_module(globals, name)
  local own = globals.package
  if own.preload[name] then return own.preload[name], ":preload:" end
  local path = package.searchpath(name, own.path)
  if not path then return nil end
  local chunk, problem = sources.load_file(path, "bt", globals)
  if not chunk then error(("error loading module '%s':\n\t%s"):format(name, problem), 0) end
  return chunk, path
end

---@param globals table
---@param name string
---@return any module
local function open_native(globals, name)
  local own = globals.package
  if package.searchpath(name, package.cpath) then return (require(name)) end
  local path, tried = package.searchpath(name, own.cpath)
  if path then return assert(package.loadlib(path, "luaopen_" .. name:gsub("%.", "_")))(name, path) end
  local _, tried_lua = package.searchpath(name, own.path)
  check.misuse("module '%s' not found:\n\t%s\n\t%s", name, tried_lua, tried)
end

---@param globals table
---@param owner m2m.Owner
---@return fun(name: string): any, string?
local function new_require(globals, owner)
  local loaded = globals.package.loaded
  return function(name)
    if loaded[check.argument("require", "name", name, check.string)] then return loaded[name] end
    if is_ours(name) then return owner:copy_of(require(name)) end
    local loader, path = find_module(globals, name)
    local module
    if loader then module = loader(name, path) else module = open_native(globals, name) end
    if module ~= nil then loaded[name] = module end
    if loaded[name] == nil then loaded[name] = true end
    return loaded[name], path
  end
end

---Lua's own would give a chunk the test's globals.
---@param globals table
local function add_loaders(globals)
  local function chosen(...)
    if select("#", ...) == 0 then return globals end
    return ...
  end
  function globals.load(chunk, name, mode, ...) return load(chunk, name, mode, chosen(...)) end
  function globals.loadfile(path, mode, ...) return loadfile(path, mode, chosen(...)) end
  function globals.dofile(path) return assert(globals.loadfile(path))() end
end

---A test must neither end with its script, nor reboot the machine that it runs on.
---@param globals table
local function confine(globals)
  function globals.os.exit(status)
    if status ~= nil and status ~= true and status ~= 0 then
      log.failure("the script", ("it called os.exit(%s)"):format(status), debug.traceback(nil, 2))
    end
    loop.stop()
    Future.new():wait()
  end
  function globals.os.execute(command)
    if command == nil then return false end
    log.warn("a simulation does not run os.execute(%q); use m2m.process", command)
    return nil, "exit", COMMAND_NOT_FOUND
  end
  function globals.io.popen(command)
    return nil, ("a simulation does not run io.popen(%q); use m2m.process"):format(command), ENOENT
  end
end

---@param file string of the script
---@param options m2m.SimulationOptions
---@param owner m2m.Owner
---@return table globals
return function(file, options, owner)
  local globals, folder = runtime.copy_globals(_G), file:match "^.*/" or "./"
  local loaded = check.merge(options.modules or {}, { _G = globals })
  globals.package = {
    path = ("%s?.lua;%s?/init.lua;%s"):format(folder, folder, package.path), cpath = package.cpath,
    loaded = loaded, preload = check.merge(package.preload), searchers = {}, config = package.config,
    searchpath = package.searchpath, loadlib = package.loadlib,
  }
  loaded.package = globals.package
  for _, name in ipairs(runtime.LIBRARIES) do loaded[name] = globals[name] end
  globals.arg = check.merge(options.args or {}, { [0] = file })
  globals.require = new_require(globals, owner)
  add_loaders(globals)
  confine(globals)
  return globals
end
