-- Shortcut maps as text, in the layout of the specification's example, with a version above.

local check = require "m2m.base.check"

local shortcuts_file = {}

local TITLES = { envelope = "envelope", paths = "message.path", keys = "message.keys" }
local NAMESPACES = { envelope = "envelope", ["message.path"] = "paths", ["message.keys"] = "keys" }

---@param map table as `read` gives it
---@return string
function shortcuts_file.format(map)
  local lines = { "version " .. map.version }
  for _, namespace in ipairs { "envelope", "paths", "keys" } do
    lines[#lines + 1] = ("\n%s\n{"):format(TITLES[namespace])
    for _, number in ipairs(check.sorted_keys(map[namespace])) do
      lines[#lines + 1] = ("  %d  %s"):format(number, map[namespace][number])
    end
    lines[#lines + 1] = "}"
  end
  return table.concat(lines, "\n")
end

---@param digits? string
---@return integer? number nil unless it fits 32 bits
local function to_number(digits)
  local number = digits and math.tointeger(tonumber(digits))
  return number and number <= 0xffffffff and number or nil
end

---@param map table
---@param names? table<integer, string> of the namespace that is open
---@param line string trimmed
---@return table<integer, string>|false|nil names that are open after it; nil on failure
---@return string? problem
local function take_line(map, names, line)
  local title = NAMESPACES[line:lower():match "^(.-)%s*{?$"]
  local version = to_number(line:lower():match "^version%s+(%d+)$")
  local digits, name = line:match "^(%d+)%s+(%S+)$"
  local number = to_number(digits)
  if title or line == "}" then return title and map[title] or false end
  if version and not map.version then
    map.version = version
  elseif number and names then
    if names[number] then return nil, ("the number %d comes twice"):format(number) end
    names[number] = name
  elseif line ~= "" and line ~= "{" then
    return nil, "expected one 'version N', a namespace, or a number and a name inside one"
  end
  return names
end

---@param bytes string
---@param path string names them in a message
---@return table? map with `version`, `envelope`, `paths` and `keys`
---@return string? message
---@return string? code
function shortcuts_file.parse(bytes, path)
  local text = require("m2m.base.encoding").decode(bytes)
  local map, names, count = { envelope = {}, paths = {}, keys = {} }, false, 0
  for line in text:gmatch "[^\n]*" do
    -- Runs of spaces go first, since a pattern would take quadratic time over each.
    local words = line:match "^[^#]*":gsub("\u{A0}", " "):gsub("%s+", " "):match "^ ?(.-) ?$"
    local problem
    count = count + 1
    names, problem = take_line(map, names, words)
    if problem then return nil, ("%s:%d: %s"):format(path, count, problem), "malformed" end
  end
  if names then return nil, path .. ": it ends inside a namespace", "malformed" end
  if not map.version then return nil, path .. ": it has no line 'version N'", "malformed" end
  return map
end

---@param path string
---@return table? map as `parse` gives it
---@return string? message
---@return string? code
function shortcuts_file.read(path)
  local file <close>, problem = io.open(path, "rb")
  if not file then return nil, problem, "not_found" end
  local bytes, cause = file:read "a"
  if not bytes then return nil, ("%s: %s"):format(path, cause), "malformed" end
  return shortcuts_file.parse(bytes, path)
end

return shortcuts_file
