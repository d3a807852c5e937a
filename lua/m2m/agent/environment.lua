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

---Unlike Lua's own, this lets a module wait while it loads, without holding the agent up.
---@private
---@param name string
---@return any module
---@return string? path
function Environment:require(name)
  if loaded[name] then return loaded[name] end
  local path = type(name) == "string" and not name:find "^m2m%f[.\0]" and not package.preload[name]
    and package.searchpath(name, package.path)
  if not path then return require_for_good(name) end
  local chunk, problem = loadfile(path, "bt", self.globals)
  if not chunk then error(("error loading module '%s' from file '%s':\n\t%s"):format(name, path, problem), 0) end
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

---Those of our modules that were first loaded under it keep its table, so that is emptied of the script.
function Environment:close()
  local globals = setmetatable(self.globals, nil)
  for name in pairs(globals) do globals[name] = nil end
  for name, value in pairs(PRISTINE) do globals[name] = value end
end

return Environment
