-- The globals and the Lua modules of one script. Each has its own, so a new script starts clean,
-- and one that fails to load has changed nothing under the old one.

local check = require "m2m.base.check"
local sources = require "m2m.base.source"

---@class m2m.Environment
---@field globals table
---@field private package {path: string, cpath: string, preload: table, searchers: table, modules: table}
---as it was when it last stepped aside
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

for call, library in pairs { ["io.popen"] = io, ["os.execute"] = os } do
  local name = call:match "%a+$"
  local function warn() require("m2m.loop.mistakes").warn(call, coroutine.running()) end
  rawset(library, name, require("m2m.sys.posix").preceded(library[name], warn))
end

local FIRST_MODULES = check.merge(loaded)
local FIRST_PACKAGE = {
  path = PATH, cpath = CPATH, modules = {},
  preload = check.merge(preload), searchers = check.merge(searchers),
}

---Unlike Lua's own, this lets a module wait while it loads, without holding the agent up.
---@param name string
---@param globals table
---@return any module
---@return string? path
local function require_in(name, globals)
  if loaded[name] then return loaded[name] end
  local is_plain = type(name) == "string" and not is_ours(name)
  local path = is_plain and (preload[name] and ":preload:" or package.searchpath(name, package.path))
  if not path then return require_for_good(name) end
  local chunk, problem = preload[name], nil
  if not chunk then chunk, problem = sources.load_file(path, "bt", globals) end
  if not chunk then error(("error loading module '%s':\n\t%s"):format(name, problem), 0) end
  local module = chunk(name, path)
  if module ~= nil then loaded[name] = module end
  if loaded[name] == nil then loaded[name] = true end
  return loaded[name], path
end

---@param copy_of fun(module: any): any gives the same module, or one that is this script's alone
---@return m2m.Environment
function Environment.new(copy_of)
  local globals = check.merge(PRISTINE)
  globals._G, globals.arg = globals, check.merge(PRISTINE.arg)
  function globals.require(name)
    local module, path = require_in(name, globals)
    local own = copy_of(module)
    if path and rawequal(own, module) then return module, path end
    return own
  end
  return setmetatable({ globals = globals, package = FIRST_PACKAGE }, Environment)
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
  debug.getregistry()[REGISTRY_GLOBALS], loaded._G = self.globals, self.globals
  package.path, package.cpath, package.searchers = own.path, own.cpath, searchers
  refill(preload, own.preload)
  refill(searchers, own.searchers)
  for name, module in pairs(own.modules) do loaded[name] = module end
end

---A module in C stays, since few can be opened twice.
---@param name any
---@return boolean
local function outlasts_scripts(name)
  return FIRST_MODULES[name] ~= nil or is_ours(name)
    or type(name) == "string" and package.searchpath(name, package.cpath) ~= nil
end

function Environment:step_aside()
  local modules = {}
  for name, module in pairs(loaded) do
    if not outlasts_scripts(name) then modules[name], loaded[name] = module, nil end
  end
  self.package = {
    path = package.path, cpath = package.cpath, preload = check.merge(preload),
    searchers = check.merge(package.searchers), modules = modules,
  }
end

return Environment
