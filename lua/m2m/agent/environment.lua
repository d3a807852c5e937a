-- The globals and the Lua modules of one script. Each has its own, so a new script starts clean,
-- and one that fails to load has changed nothing under the old one.

local check = require "m2m.check"

---@class m2m.Environment
---@field globals table
---@field private path string
---@field private cpath string
---@field private modules table<string, any> by name; their values only while it has stepped aside
local Environment = {}
Environment.__index = Environment

local REGISTRY_GLOBALS = 2
local PRISTINE, PATH, CPATH = _G, package.path, package.cpath

local loaded, require_for_good = package.loaded, require

---@param name any
---@return boolean
local function is_ours(name)
  return type(name) == "string" and name:find "^m2m%f[.\0]" ~= nil
end

---Our modules load on first use, perhaps years from now, and must not depend on what a script has
---done to its globals and its paths by then.
---@param name string
---@return function? loader
---@return string? path
local function search_ours(name)
  if not (is_ours(name) or name == "lpeg") then return nil end
  local path = package.searchpath(name, PATH)
  if path then return assert(loadfile(path, "t", PRISTINE)), path end
  path = package.searchpath(name, CPATH)
  if path then return assert(package.loadlib(path, "luaopen_" .. name:gsub("%.", "_"))), path end
end

table.insert(package.searchers, 2, search_ours)

---Unlike Lua's own, this lets a module wait while it loads, without holding the agent up.
---@private
---@param name string
---@return any module
---@return string? path
function Environment:require(name)
  if loaded[name] then return loaded[name] end
  local path = type(name) == "string" and not is_ours(name) and not package.preload[name]
    and package.searchpath(name, package.path)
  if not path then return require_for_good(name) end
  local chunk, problem = loadfile(path, "bt", self.globals)
  if not chunk then error(("error loading module '%s':\n\t%s"):format(name, problem), 0) end
  self.modules[name] = true
  local module = chunk(name, path)
  if module ~= nil then loaded[name] = module end
  if loaded[name] == nil then loaded[name] = true end
  return loaded[name], path
end

---@param substitute fun(name: string): table? gives a module that is this script's alone
---@return m2m.Environment
function Environment.new(substitute)
  local globals = check.merge(PRISTINE)
  local self = setmetatable({ globals = globals, modules = {}, path = PATH, cpath = CPATH }, Environment)
  globals._G, globals.arg = globals, check.merge(PRISTINE.arg)
  function globals.require(name)
    local module = substitute(name)
    if module then return module end
    return self:require(name)
  end
  return self
end

---Makes it the one that `load`, `dofile` and `package` go by.
function Environment:enter()
  debug.getregistry()[REGISTRY_GLOBALS], loaded._G = self.globals, self.globals
  package.path, package.cpath = self.path, self.cpath
  for name, module in pairs(self.modules) do loaded[name] = module or nil end
end

function Environment:step_aside()
  self.path, self.cpath = package.path, package.cpath
  for name in pairs(self.modules) do self.modules[name], loaded[name] = loaded[name] or false, nil end
end

return Environment
