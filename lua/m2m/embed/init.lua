-- Where libm2m starts in a Lua state. It makes `require` find what is built in, and fits each module
-- to life under a C host as it is loaded. It loads none itself, so a host pays for what it uses.

---What csrc/embed gives us.
---@class m2m.Library
---@field owns_state boolean false in the host's own Lua state, where we change as little as we can
---@field state_directory? string
---@field module_folder string has the C modules that need another library, such as SQLite
---@field log fun(level: m2m.LogLevel, message: string)|false
---@field find_module fun(name: string): function?
---@field shield fun(fn: function, on_error: fun(problem: any)?): function
---@field hold_sigpipe fun(fn: function, ...: any): any
---@field keep_loaded fun(path: string)
---@field check_descriptors fun()

-- The module that has each function that C calls.
local PARTS = {
  load_file = "script", load_string = "script",
  fd = "loop", timeout = "loop", step = "loop", run = "loop", stop = "loop",
  get = "tree", set = "tree", call = "tree", define = "tree",
}

---@param library m2m.Library
---@return table<string, fun(module: table)> adaptations by module
local function adaptations_for(library)
  return {
    ["m2m"] = function(m2m) require("m2m.embed.tree").share(m2m) end,
    ["m2m.base.log"] = function(log) log.sink = library.log or log.sink end,
    ["m2m.loop"] = function(loop) loop.hosted = true end,
    ["m2m.loop.interrupt"] = function(interrupt) interrupt.hold_sigpipe = library.hold_sigpipe end,
    ["m2m.state.directory"] = function(directory) directory.chosen = library.state_directory end,
    ["m2m.embed.script"] = function(script) script.owns_state = library.owns_state end,
  }
end

---@param library m2m.Library
---@return fun(name: string): (function|string)?, string?
local function searcher_for(library)
  local adaptations = adaptations_for(library)
  local function search(name)
    local loader = library.find_module(name)
    if loader and adaptations[name] then
      return function()
        local module = loader(name)
        adaptations[name](module)
        return module
      end, "libm2m"
    end
    if loader then return loader, "libm2m" end
    if name == "luv" or name == "lpeg" or name:find "^m2m%.sys%." then
      return require("m2m.embed.native").search(library, name, search)
    end
  end
  return search
end

---@param library m2m.Library
---@return any ... as any function that C calls
local function close(library)
  -- In a host's own state, luv's handles are the host's business.
  if not package.loaded[library.owns_state and "luv" or "m2m.loop"] then return true end
  return require("m2m.embed.loop").close(library.owns_state)
end

---@param library m2m.Library
---@return table<string, function> functions that give a value, or nil, a message and a code
return function(library)
  local functions = setmetatable({ close = function() return close(library) end }, {
    __index = function(found, name)
      found[name] = require("m2m.embed." .. PARTS[name])[name]
      return found[name]
    end,
  })
  if library.owns_state then
    rawset(os, "exit", function(status) require("m2m.embed.script").exit(status) end)
    -- As the command does: anyone may have left a luv.lua in the current directory.
    for _, name in ipairs { "path", "cpath" } do
      package[name] = (";" .. package[name]):gsub(";%./%?[^;]*", ""):sub(2)
    end
  end
  table.insert(package.searchers, 2, searcher_for(library))
  return functions
end
