-- The direction of dependencies, as docs/architecture.md gives it.

local files = require "spec.support.text_files"

-- A part may require those on earlier lines, and none on its own. A part is a folder of lua/m2m, or a file at its top.
-- `init` is the module m2m, and `core` and `sys` are in C.
local LAYERS = {
  "core sys",
  "shared", -- any other file at the top
  "sheet",
  "loop",
  "net",
  "store",
  "tree",
  "init",
  "marathon m3da mmp",
  "agent fleet",
  "cli",
}

local EXCEPTIONS = {
  ["lua/m2m/log.lua requires m2m.loop.clock"] = true, -- to limit its rate
  ["lua/m2m/init.lua requires m2m.agent.sys"] = true, -- only once @sys is asked for
}

-- All that a C compiler has with no operating system, and the functions on memory.
local FREESTANDING = {
  ["float.h"] = true, ["limits.h"] = true, ["stdalign.h"] = true, ["stdbool.h"] = true, ["stddef.h"] = true,
  ["stdint.h"] = true, ["string.h"] = true,
}

local ranks = {}
for rank, parts in ipairs(LAYERS) do
  for part in parts:gmatch "%S+" do ranks[part] = rank end
end

local function exists(path)
  return require("luv").fs_stat(path) ~= nil
end

local function part_of(module)
  local name = module:match "^m2m%.([%w_]+)" or "init"
  if ranks[name] then return name end
  assert(exists(("lua/m2m/%s.lua"):format(name)), name .. " has no place among the layers")
  return "shared"
end

local function wrong_way()
  local found = {}
  for _, path in ipairs(files.find("lua/m2m", "*.lua")) do
    local own = part_of((path:match "^lua/(.*)%.lua$":gsub("/", ".")))
    for module in files.read(path):gmatch "require[ (,]*[\"'](m2m[%w_.]*)" do
      local other = part_of(module)
      if other ~= own and ranks[other] >= ranks[own] then found[path .. " requires " .. module] = true end
    end
  end
  return found
end

--- The includes in a folder that `is_allowed(header, is_quoted)` turns down.
local function stray_includes(folder, is_allowed)
  local strays = {}
  for _, path in ipairs(files.find(folder, "*.[ch]")) do
    for mark, header in files.read(path):gmatch '#%s*include%s*([<"])([^>"]+)' do
      if not is_allowed(header, mark == '"') then strays[#strays + 1] = path .. " includes " .. header end
    end
  end
  return strays
end

describe("dependencies", function()
  it("between the Lua folders point one way, and no protocol knows another", function()
    assert.same(EXCEPTIONS, wrong_way())
  end)

  it("of the C core are itself, and no header of Lua, I/O or a clock", function()
    assert.same({}, stray_includes("csrc/core", function(header, is_quoted)
      return FREESTANDING[header] or is_quoted and not header:find "/" and exists("csrc/core/" .. header)
    end))
  end)

  it("of the core's binding reach no folder but the core", function()
    assert.same({}, stray_includes("csrc/bind", function(header, is_quoted)
      return not (is_quoted and header:find "/") or header:find "^core/"
    end))
  end)
end)
