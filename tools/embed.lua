-- Usage: lua5.4 tools/embed.lua lua/FILE... > sources.c
-- Writes Lua modules as C data, for libm2m. They stay text, which suits any target's Lua.

-- m2m.base.check knows our frames by how their chunk names start, so no script's path may start so.
local CHUNK_PREFIX = "@[libm2m]/"

---Drops comment lines and indentation, unless that would change the code or its line numbers.
---@param path string
---@return string
local function read_compactly(path)
  local file <close> = assert(io.open(path, "rb"))
  local source = file:read "a"
  assert(not source:find "\0", path .. " holds a NUL")
  local compact = ("\n" .. source):gsub("\n +", "\n"):gsub("\n%-%-[^\n]*", "\n"):sub(2)
  local original, changed = assert(load(source, "@" .. path)), load(compact, "@" .. path)
  return changed and string.dump(changed) == string.dump(original) and compact or source
end

---@param char string
---@return string
local function octal(char)
  return ("\\%03o"):format(char:byte())
end

io.write '/* Written by tools/embed.lua. */\n#include "embed/host.h"\n\nconst m2m_source m2m_sources[] = {\n'
for _, path in ipairs(arg) do
  local file = assert(path:match "^lua/(.*%.lua)$", "not a module's path")
  local name = file:gsub("%.lua$", ""):gsub("/init$", ""):gsub("/", ".")
  local text = read_compactly(path):gsub('[\1-\9\11-\31"?\\\127-\255]', octal):gsub("\n", '\\n"\n"')
  io.write(('{"%s", "%s%s",\n"%s"},\n'):format(name, CHUNK_PREFIX, file, text))
end
io.write "{NULL, NULL, NULL}};\n"
