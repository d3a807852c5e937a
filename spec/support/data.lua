-- Bytes and values for tests: hex, the outside vectors, and seeded random values.

local bysant = require "m2m.bysant"
local text = require "m2m.base.text"

local data = {}

function data.unhex(digits)
  return text.unhex((digits:gsub("%s", "")))
end

function data.hex(bytes)
  return text.hex(bytes):lower()
end

--- Gives nil where the vectors are absent, as in a plain clone.
function data.vectors(name)
  local file <close> = io.open((os.getenv "M2M_VECTORS" or "../shared/vectors") .. "/" .. name)
  if not file then return nil end
  local rows = {}
  for line in file:lines() do rows[#rows + 1] = require("cjson").decode(line) end
  return rows
end

local SPECIAL_FLOATS = { nan = 0 / 0, inf = math.huge, ["-inf"] = -math.huge }

--- From the vectors' tagged form.
function data.untag(tagged)
  if type(tagged) ~= "table" then return type(tagged) == "boolean" and tagged or tagged ~= false and bysant.null end
  if tagged.int then return math.tointeger(tonumber(tagged.int)) end
  if tagged.float then return SPECIAL_FLOATS[tagged.float] or tonumber(tagged.float) * 1.0 end
  if tagged.str then return data.unhex(tagged.str) end
  local value = {}
  for i, entry in ipairs(tagged.list or tagged.map or tagged.object.fields) do
    if tagged.map then value[data.untag(entry[1])] = data.untag(entry[2]) else value[i] = data.untag(entry) end
  end
  if tagged.object then return bysant.object(tagged.object.class, value) end
  return tagged.map and bysant.map(value) or value
end

--- A text that two values share only if they are the same in every way that Bysant keeps.
function data.describe(value)
  local kind = bysant.type(value)
  if kind == "float" then return value ~= value and "nan" or "f" .. data.hex(string.pack(">d", value)) end
  if kind == "object" then return ("#%d%s"):format(value.class, data.describe(value.fields)) end
  if kind ~= "list" and kind ~= "map" then return kind == "null" and kind or ("%q"):format(value) end
  local parts = {}
  for key, member in pairs(value) do parts[#parts + 1] = ("%q=%s"):format(key, data.describe(member)) end
  table.sort(parts)
  return ("%s{%s}"):format(kind, table.concat(parts, ","))
end

--- How often a random test goes round: less under an emulator, which is some twelve times slower.
function data.rounds(count)
  return os.getenv "M2M_EMULATED" and count // 20 or count
end

function data.random_bytes(count)
  local bytes = {}
  for i = 1, count do bytes[i] = string.char(math.random(0, 255)) end
  return table.concat(bytes)
end

function data.random_integer()
  return math.random(0) // (1 << math.random(0, 62))
end

local function random_key()
  return math.random(3) == 1 and math.random(0, 0xffffffff) >> math.random(0, 32)
    or data.random_bytes(math.random(0, 8))
end

function data.random_value(depth)
  local choice = math.random(depth > 0 and 10 or 6)
  if choice == 1 then return ({ true, false, bysant.null })[math.random(3)] end
  if choice <= 3 then return data.random_integer() end
  if choice == 4 then return (string.unpack("d", data.random_bytes(8))) end
  if choice == 5 then return math.random(-999, 999) / 8 end
  if choice == 6 then return data.random_bytes(math.random(0, 60)) end
  local value = {}
  for i = 1, math.random(0, 12) do value[choice == 7 and random_key() or i] = data.random_value(depth - 1) end
  if choice == 10 then return bysant.object(math.random(5, 20), value) end
  return choice == 7 and bysant.map(value) or value
end

--- Damages bytes in one of the ways that links and bugs do.
function data.mutate(bytes)
  local at = math.random(#bytes)
  local noise = data.random_bytes(math.random(0, 2))
  return bytes:sub(1, at - 1) .. noise .. bytes:sub(at + math.random(0, 2))
end

return data
