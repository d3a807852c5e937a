-- Tells what each column of a map holds, from the headings that makers' manuals use.

local spreadsheet = require "m2m.base.spreadsheet"
local words = require "m2m.modbus.map.words"

local headings = {}

---@class m2m.MapColumn
---@field position integer
---@field heading string as it was typed
---@field key string its letters and digits, in lower case
---@field rank integer of two columns for one thing, that with the lower rank is used

---@alias m2m.MapColumns table<string, m2m.MapColumn>

-- The most exact words come first.
local RANKS = {
  spreadsheet.vocabulary {
    id = "nameforid", name = "name path", type = "datatype", doc = "description doc",
    address = "address addr adr register reg registerno registernumber regno registeraddress regaddr "
      .. "regaddress modbusaddress modbusregister startaddress startregister startingaddress dataaddress "
      .. "pduaddress protocoladdress wireaddress modiconaddress plcaddress adresse",
    last = "addrend addressend endaddress endaddr endregister lastaddress lastregister",
    holding = "holding holdingregister", input = "input inputregister", coil = "coil",
    discrete = "discrete discreteinput", area = "area registertype regtype objecttype table",
    code = "functioncode functioncodes fc funccode readfunction readfunctioncode modbusfunction",
    signed = "signed sign", numbering = "numbering", order = "order wordorder byteorder endianness endian",
    bit = "bit bitno bitnumber bitposition", unit = "unit units uom engineeringunit engineeringunits einheit",
    length = "length registers words bytes numberofregisters noofregisters registercount wordcount",
    scale = "scale multiplier multiplyby resolution divisor divider divideby gain sf", offset = "offset",
    decimals = "decimals decimalplaces precision", access = "access writable writeable rw readwrite",
    min = "min minimum minvalue", max = "max maximum maxvalue", period = "period periods periodseconds",
  },
  spreadsheet.vocabulary {
    name = "parameter parametername variable variablename signal signalname tag tagname registername "
      .. "pointname bezeichnung",
    type = "type", code = "function func", length = "size len count quantity qty", address = "hex dec",
    doc = "desc comment comments note notes remark remarks", access = "accesstype accessmode attribute",
  },
  spreadsheet.vocabulary { name = "label item point measurement designation content", type = "format" },
}
-- A column that changes a value must not be passed over for its spelling.
local PARTS = {
  { "scal", "scale" }, { "multipl", "scale" }, { "divi[sd]", "scale" }, { "^gain", "scale" },
  { "factor$", "scale" }, { "^fa[ck]tor$", "scale" }, { "coeff", "scale" }, { "^ratio$", "scale" },
  { "resolution", "scale" }, { "endian", "order" }, { "swap", "order" }, { "^unit.*meas", "unit" },
  { "typ", "type" }, { "format", "type" }, { "length", "length" },
}
local MAX_SAMPLED = 20
local QUALIFIERS = { "hexadecimal", "decimal", "hex", "dec", "[01]based", "base[01]" }

---@param text string
---@return string
local function key_of(text)
  return (spreadsheet.lower(text):gsub("[^a-z0-9]", ""))
end

---@param heading string
---@return string? meaning
---@return integer? rank
local function look_up(heading)
  if #heading > 100 then return nil end
  local key, bare = key_of(heading), key_of((heading:gsub("%b()", ""):gsub("%b[]", "")))
  for _, qualifier in ipairs(QUALIFIERS) do
    bare = bare:gsub(qualifier .. "$", ""):gsub("^" .. qualifier, "")
  end
  for rank, meanings in ipairs(RANKS) do
    if meanings[key] then return meanings[key], rank end
    -- A period in other units than seconds is the device's, and not how often to poll.
    if meanings[bare] and meanings[bare] ~= "period" then return meanings[bare], rank end
  end
  for _, part in ipairs(PARTS) do
    if bare:find(part[1]) then return part[2], #RANKS + 1 end
  end
end

---@param header m2m.CsvRow
---@return table<string, m2m.MapColumn[]> by meaning, the best first
local function find_candidates(header)
  local candidates = {}
  for position, heading in ipairs(header) do
    local meaning, rank = look_up(heading)
    if meaning then
      candidates[meaning] = candidates[meaning] or {}
      table.insert(candidates[meaning],
        { position = position, heading = heading, key = key_of(heading), rank = rank })
    end
  end
  for _, list in pairs(candidates) do
    table.sort(list, function(a, b)
      if a.rank ~= b.rank then return a.rank < b.rank end
      return a.position < b.position
    end)
  end
  return candidates
end

---@param columns m2m.MapColumns
local function choose_name(columns)
  columns.name = columns.name or columns.id
  if columns.name then return end
  if columns.doc then
    columns.name, columns.doc = columns.doc, nil
  elseif columns.second and columns.address.key == "register" then
    columns.name, columns.address, columns.second = columns.address, columns.second, nil
  end
end

---@param header m2m.CsvRow
---@return m2m.MapColumns columns by meaning; `second` is another column of addresses
---@return string? problem
function headings.read(header)
  local columns, rivals = {}, nil
  for meaning, list in pairs(find_candidates(header)) do
    columns[meaning] = list[1]
    if meaning == "address" and list[2] and list[2].key ~= list[1].key then
      columns.second = table.remove(list, 2)
    end
    local is_tie = list[2] and (list[2].rank == list[1].rank or meaning == "scale") and meaning ~= "doc"
    if is_tie and not (rivals and rivals[1].position < list[1].position) then rivals = list end
  end
  choose_name(columns)
  return columns, rivals and ("the columns '%s' and '%s' stand for the same thing; rename or remove one")
    :format(rivals[1].heading, rivals[2].heading)
end

---@param rows m2m.CsvRow[]
---@param position integer
---@param read fun(text: string): any
---@return boolean whether it can read most of the first cells in that column
local function holds(rows, position, read)
  local balance = 0
  for i = 1, math.min(#rows, MAX_SAMPLED) do
    local cell = rows[i][position] or ""
    if cell ~= "" then balance = balance + (read(cell) and 1 or -1) end
  end
  return balance > 0
end

---Finds columns by their cells, where the headings do not tell: "Type" and "Format" may hold anything.
---@param columns m2m.MapColumns
---@param header m2m.CsvRow
---@param rows m2m.CsvRow[]
function headings.recognise(columns, header, rows)
  if columns.type and holds(rows, columns.type.position, words.area) then columns.type = nil end
  local used = {}
  for _, column in pairs(columns) do used[column.position] = true end
  for position, heading in ipairs(header) do
    for _, meaning in ipairs { "area", "type", "decimals" } do
      if not (used[position] or columns[meaning]) and holds(rows, position, words[meaning]) then
        columns[meaning] = { position = position, heading = heading, key = key_of(heading), rank = #RANKS }
        used[position] = true
      end
    end
  end
end

---@param row m2m.CsvRow
---@return boolean
function headings.is_header(row)
  local columns = headings.read(row)
  local place = columns.address or columns.holding or columns.input or columns.coil or columns.discrete
  return place ~= nil and columns.name ~= nil
end

return headings
