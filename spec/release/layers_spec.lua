-- The direction of dependencies, as docs/architecture.md gives it.

local files = require "spec.support.text_files"

-- The parts of each folder, in layers. A part is a subfolder or a file, and may require only the parts of
-- earlier layers. `init` is the folder's own module, `*` is every other file, and `core` and `sys` are in C.
local LAYERS = {
  m2m = {
    "core sys", "base", "bysant xtea", "json", "loop", "net", "http process", "state", "tree", "init", "bundle",
    "uplink", "marathon m3da mmp modbus", "agent embed", "test", "fleet", "cli",
  },
  ["m2m.marathon"] = { "wire", "exchange", "client server", "init" },
  ["m2m.m3da"] = { "wire", "security", "device server", "sms", "init" },
  ["m2m.mmp"] = { "wire", "broker client", "tree", "init" },
  ["m2m.modbus"] = { "wire", "map", "client", "mirror server", "init" },
  ["m2m.fleet"] = {
    "sys", "*", "store", "http", "ingest", "devices history commands updates events shortcuts status java",
    "init", "console bridge", "api",
  },
}

local EXCEPTIONS = {
  "m2m requires m2m.agent.sys", -- only once @sys is asked for
  "m2m.base.log requires m2m.loop.clock", -- to limit its rate
  "m2m.m3da.device requires m2m.m3da.sms.device", -- only for an sms:// address
  "m2m.m3da.server requires m2m.m3da.sms.server", -- the same
}

-- All that a C compiler has with no operating system, and the functions on memory.
local FREESTANDING = {
  ["float.h"] = true, ["limits.h"] = true, ["stdalign.h"] = true, ["stdbool.h"] = true, ["stddef.h"] = true,
  ["stdint.h"] = true, ["string.h"] = true,
}

local function exists(path)
  return require("luv").fs_stat(path) ~= nil
end

local function rank_of(folder, part)
  for rank, parts in ipairs(LAYERS[folder]) do
    if (" " .. parts .. " "):find(" " .. part .. " ", 1, true) then return rank end
  end
end

--- The part of a folder that a module is in, and its rank; nothing if the module is elsewhere.
local function place(folder, module)
  if (module .. "."):sub(1, #folder + 1) ~= folder .. "." then return end
  local part = module:match("^%.([%w_]+)", #folder + 1) or "init"
  if not rank_of(folder, part) and exists(("lua/%s/%s.lua"):format(folder:gsub("%.", "/"), part)) then part = "*" end
  return part, assert(rank_of(folder, part), module .. " has no place among the layers")
end

local function points_the_wrong_way(module, required)
  for folder in pairs(LAYERS) do
    local own, own_rank = place(folder, module)
    local other, other_rank = place(folder, required)
    if own and other and own ~= other and other_rank >= own_rank then return true end
  end
  return false
end

local function wrong_way()
  local found = {}
  for _, path in ipairs(files.find("lua/m2m", "*.lua")) do
    local module = path:match "^lua/(.*)%.lua$":gsub("/init$", ""):gsub("/", ".")
    place("m2m", module)
    for required in files.read(path):gmatch "require[ (,]*[\"'](m2m[%w_.]*)[\"']" do
      -- One that ends in a dot is completed as the program runs.
      local is_wrong = not required:find "%.$" and points_the_wrong_way(module, required)
      if is_wrong then found[module .. " requires " .. required] = true end
    end
  end
  return require("m2m.base.check").sorted_keys(found)
end

--- The includes in a folder that `is_allowed(header, is_quoted, path)` turns down.
local function stray_includes(folder, is_allowed)
  local strays = {}
  for _, path in ipairs(files.find(folder, "*.[ch]")) do
    for mark, header in files.read(path):gmatch '#%s*include%s*([<"])([^>"]+)' do
      if not is_allowed(header, mark == '"', path) then strays[#strays + 1] = path .. " includes " .. header end
    end
  end
  return strays
end

describe("dependencies", function()
  it("between the Lua folders point one way, and no protocol knows another", function()
    assert.same(EXCEPTIONS, wrong_way())
  end)

  it("of each part of the C core are itself and the shared part, and no header of Lua, I/O or a clock", function()
    assert.same({}, stray_includes("csrc/core", function(header, is_quoted, path)
      local is_near = not header:find "/" or header:find "^%.%./shared/[^/]*$"
      return FREESTANDING[header] or is_quoted and is_near and exists(path:match "^.*/" .. header)
    end))
  end)

  it("of the core's binding reach no folder but the core", function()
    assert.same({}, stray_includes("csrc/bind", function(header, is_quoted)
      return not (is_quoted and header:find "/") or header:find "^core/"
    end))
  end)
end)
