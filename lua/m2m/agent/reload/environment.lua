-- The globals and the Lua modules of one script. Each has its own, so a new script starts clean,
-- and one that fails to load has changed nothing under the old one.

local check = require "m2m.base.check"
local script = require "m2m.agent.script"
local sources = require "m2m.base.source"

---@class m2m.Environment
---@field globals table
---@field private package {path: string, cpath: string, preload: table, searchers: table, modules: table}
---as it was when it last stepped aside
---@field private search fun(name: string, path: string): string?, string? the file, and perhaps its text
---@field private is_aside? boolean
local Environment = {}
Environment.__index = Environment

local REGISTRY_GLOBALS = 2
local PRISTINE, PATH, CPATH = _G, package.path, package.cpath

local loaded, preload, searchers = package.loaded, package.preload, package.searchers
local require_for_good = require

---@param name any
---@return boolean
local function is_ours(name)
  return name == "luv" or name == "lpeg" or type(name) == "string" and name:find "^m2m%f[.\0]" ~= nil
end

---Our modules load on first use, perhaps years from now, and must not depend on what a script has
---done to its globals and its paths by then.
---@param name string
---@return function? loader
---@return string? path
local function search_ours(name)
  if not is_ours(name) then return nil end
  local path = package.searchpath(name, PATH)
  if path then return assert(loadfile(path, "t", PRISTINE)), path end
  path = package.searchpath(name, CPATH)
  if path then return assert(package.loadlib(path, "luaopen_" .. name:gsub("%.", "_"))), path end
end

table.insert(searchers, 2, search_ours)

require("m2m.loop.blocking").warns_outside_tasks = true

local FIRST_MODULES = check.merge(loaded)
local FIRST_PACKAGE = {
  path = PATH, cpath = CPATH, modules = {},
  preload = check.merge(preload), searchers = check.merge(searchers),
}

---A module in C stays, since few can be opened twice.
---@param name any
---@return boolean
local function outlasts_scripts(name)
  return FIRST_MODULES[name] ~= nil or is_ours(name)
    or type(name) == "string" and package.searchpath(name, package.cpath) ~= nil
end

---@param name string
---@param path string
---@return string? file
local function search_disk(name, path)
  return (package.searchpath(name, path))
end

---@private
---@param name string
---@param search_path string
---@return function? chunk nil if there is no such module in Lua
---@return string? path
function Environment:find_module(name, search_path)
  if preload[name] then return preload[name], ":preload:" end
  local path, source = self.search(name, search_path)
  if not path then return nil end
  local chunk, problem
  if not source then source, problem = sources.read(path) end
  if source then chunk, problem = sources.load(source, "@" .. path, "bt", self.globals) end
  if not chunk then error(("error loading module '%s':\n\t%s"):format(name, problem), 0) end
  return chunk, path
end

---Unlike Lua's own, this lets a module wait while it loads, without holding the agent up.
---@package
---@param name string
---@return any module
---@return string? path
function Environment:require(name)
  local modules, search_path = loaded, package.path
  -- A handler of the old script that is still running must not give its modules to the new one.
  if self.is_aside and not outlasts_scripts(name) then
    modules, search_path = self.package.modules, self.package.path
  end
  if modules[name] then return modules[name] end
  local chunk, path
  if type(name) == "string" and not is_ours(name) then chunk, path = self:find_module(name, search_path) end
  if not chunk then return require_for_good(name) end
  local module = chunk(name, path)
  if module ~= nil then modules[name] = module end
  if modules[name] == nil then modules[name] = true end
  return modules[name], path
end

---@param copy_of fun(module: any): any gives the same module, or one that is this script's alone
---@param text? m2m.Script if it is an application, its modules are found in its folder
---@return m2m.Environment
function Environment.new(copy_of, text)
  local globals = check.merge(PRISTINE)
  local self = setmetatable({ globals = globals, package = FIRST_PACKAGE, search = search_disk }, Environment)
  globals._G, globals.arg = globals, check.merge(PRISTINE.arg)
  if text and text.folder then
    local application = require "m2m.agent.application"
    globals.arg[0] = text.folder .. "/main.lua"
    self.package =
      check.merge(FIRST_PACKAGE, { path = application.search_path(text.folder, PATH, script.neighbours) })
    function self.search(name, path) return application.search(text, name, path) end
  end
  function globals.require(name)
    local module, path = self:require(name)
    local own = copy_of(module)
    if path and rawequal(own, module) then return module, path end
    return own
  end
  return self
end

---@param target table
---@param content table
local function refill(target, content)
  for key in pairs(target) do target[key] = nil end
  for key, value in pairs(content) do target[key] = value end
end

---Makes it the one that `load`, `dofile` and `package` go by.
function Environment:enter()
  local own = self.package
  self.is_aside = false
  debug.getregistry()[REGISTRY_GLOBALS], loaded._G = self.globals, self.globals
  package.path, package.cpath, package.searchers = own.path, own.cpath, searchers
  refill(preload, own.preload)
  refill(searchers, own.searchers)
  for name, module in pairs(own.modules) do loaded[name] = module end
end

function Environment:step_aside()
  local modules = {}
  for name, module in pairs(loaded) do
    if not outlasts_scripts(name) then modules[name], loaded[name] = module, nil end
  end
  self.is_aside = true
  self.package = {
    path = package.path, cpath = package.cpath, preload = check.merge(preload),
    searchers = check.merge(package.searchers), modules = modules,
  }
end

return Environment
