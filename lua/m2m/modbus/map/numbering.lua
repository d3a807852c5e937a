-- Gives each row of a map's file its area and its address on the wire. A number such as 40001 may be that
-- address, or the first holding register. Only the whole file can tell which, and it may not.

local addresses = require "m2m.modbus.map.addresses"
local entry = require "m2m.modbus.map.entry"
local words = require "m2m.modbus.map.words"

local numbering = {}

---@class m2m.MapPlace: m2m.MapAddress
---@field row m2m.MapRow
---@field column string the meaning of that which holds the address

local HEX_ADVICE = "may be hexadecimal; write 0x before each address, or add (hex) or (dec) to the heading"
local STYLE_ADVICE = "may be the address on the wire or a 40001-style number; say which with a line "
  .. "'# numbering: wire' or '# numbering: modicon' above the header"
local AREA_ADVICE = "does not tell whether it is a holding or an input register; give its function in "
  .. "a column 'function', or in a line such as '# function: 3' above the header"

---@param row m2m.MapRow
---@param meaning string
---@return m2m.MapAddress?
local function read_address(row, meaning)
  return row:read(meaning, addresses.parse, row.columns[meaning])
end

---@param row m2m.MapRow
---@return string? meaning of the column that holds its address
local function find_column(row)
  local found = row.cells.address and "address" or row.cells.second and "second" or nil
  for _, area in ipairs(entry.AREAS) do
    if row.cells[area] and found then return row:refuse "it has more than one address" end
    if row.cells[area] then found = area end
  end
  if not found then row:refuse "it has no address" end
  return found
end

---@param column m2m.MapColumn
---@return m2m.ModbusNumbering? numbering if the heading tells
local function numbering_of(column)
  local key = column.key
  if key:find "1based" or key:find "base1" then return "one" end
  if key:find "0based" or key:find "base0" or key:find "pdu" or key:find "wire" then return "wire" end
  if key:find "modicon" then return "modicon" end
  -- A column that has the name of a key means what that key means in a table.
  if key == "holding" or key == "input" or key == "coil" or key == "discrete" then return "wire" end
end

---@param place m2m.MapPlace
---@param area? m2m.ModbusAreaName
local function add_area(place, area)
  if area and place.area and area ~= place.area then
    place.row:refuse(("it is in both the areas '%s' and '%s'"):format(place.area, area))
  end
  place.area = place.area or area
end

---@param row m2m.MapRow
---@param column string
---@return m2m.MapAddress? address on which its columns agree
local function read_addresses(row, column)
  local address, last = read_address(row, column), read_address(row, "last")
  if not address then return nil end
  row.span = last and last.number - address.number + 1 or address.span
  if last and row.span < 1 then row:refuse(row:describe("last", "is before the first address")) end
  local second = column == "address" and read_address(row, "second")
  if not second then return address end
  row.span, address = row.span or second.span, addresses.reconcile(address, second)
  if not address then row:refuse(row:compare("address", "second")) end
  return address
end

---@param row m2m.MapRow
---@param settings m2m.MapSettings
---@return m2m.MapPlace?
local function read_place(row, settings)
  local column = find_column(row)
  local place = column and read_addresses(row, column) --[[@as m2m.MapPlace?]]
  if not (place and column) then return nil end
  place.row, place.column = row, column
  add_area(place, words.area(column))
  add_area(place, row:read("code", words.code))
  add_area(place, row:read("area", words.area))
  place.area = place.area or settings.area
  place.numbering = place.numbering or row:read("numbering", words.numbering) or settings.numbering
    or numbering_of(row.columns[column])
  return not row.problem and place or nil
end

---One address that is plainly hexadecimal puts those of only digits in doubt too.
---@param places m2m.MapPlace[]
---@return m2m.MapPlace? doubtful that stops the whole file
local function find_bare_hex(places)
  local doubtful, has_two_readings
  for _, place in ipairs(places) do
    if place.is_doubtful then
      doubtful = doubtful or place
      place.row:refuse(place.row:describe(place.column, HEX_ADVICE), "ambiguous")
    end
    has_two_readings = has_two_readings or place.digits and place.number > 9 and place.hex
  end
  return has_two_readings and doubtful or nil
end

---@param place m2m.MapPlace
---@return boolean? fits whether it can be a 40001-style number; nil for a coil, which may have lost its zeros
local function fits_modicon(place)
  if not place.digits then return false end
  local area = entry.from_modicon(place.number, place.digits)
  if not area or place.area and place.area ~= area then return false end
  if place.digits >= 5 then return true end
  local own_type = words.type(place.row.cells.type or "")
  if place.area or own_type and own_type.name == "bool" then return nil end
  return false
end

---@param places m2m.MapPlace[]
---@return m2m.MapPlace[] fitting those that can be 40001-style numbers
---@return m2m.MapPlace? proof that the file has no such numbers; one odd row among many may be a slip
local function weigh(places)
  local fitting, others = {}, {}
  for _, place in ipairs(places) do
    local fits = fits_modicon(place)
    if fits then
      fitting[#fitting + 1] = place
    elseif fits == false and place.number <= 65535 and (place.digits or not place.area) then
      others[#others + 1] = place
    end
  end
  local first = others[1]
  -- 40000 is no slip: it is where a count from 0 starts.
  local is_proof = first and (others[2] or first.number % 10000 == 0 and first.number > 0)
  return fitting, is_proof and first or nil
end

---@param places m2m.MapPlace[] whose numbering is not given
---@return m2m.ModbusNumbering? numbering
---@return m2m.MapPlace? undecided
---@return string? problem
local function infer(places)
  local fitting, proof = weigh(places)
  if proof and not proof.area and fitting[1] and not fitting[1].area then return nil, proof, AREA_ADVICE end
  if proof or not fitting[1] then return "wire" end
  local has_areas, starts_at_one = false, false
  for _, place in ipairs(fitting) do
    if place.number > 65536 then return "modicon" end
    has_areas, starts_at_one = has_areas or place.area ~= nil, starts_at_one or place.number % 10000 == 1
  end
  if not has_areas then return "modicon" end
  -- The column name_for_id marks a file of the GrugBus library, whose addresses are those on the wire.
  if fitting[1].row.columns.id and not starts_at_one then return "wire" end
  return nil, fitting[1], STYLE_ADVICE
end

---@param place m2m.MapPlace
---@param inferred m2m.ModbusNumbering
local function locate(place, inferred)
  local row, style = place.row, place.numbering or inferred
  -- Nobody writes a 40001-style number in hexadecimal.
  if style == "modicon" and not place.digits and place.number < 100000 then style = "wire" end
  local is_vague = style ~= "modicon" or place.number < 10000 and fits_modicon(place) == false
  if is_vague and not place.area and place.number <= 65535 then
    row:refuse(row:describe(place.column, AREA_ADVICE), "ambiguous")
    return
  end
  local area, address = entry.locate(place.area, place.number, style, place.digits)
  if area then
    row.fields.area, row.fields.address = area, address
  else
    row:refuse(row:describe(place.column, tostring(address)))
  end
end

---Refuses the rows that cannot be placed.
---@param rows m2m.MapRow[]
---@param settings m2m.MapSettings
---@return m2m.MapRow? ambiguous a row that leaves the whole file in doubt
---@return string? problem
function numbering.place(rows, settings)
  local places, open = {}, {}
  for _, row in ipairs(rows) do places[#places + 1] = not row.problem and read_place(row, settings) or nil end
  local doubtful = find_bare_hex(places)
  if doubtful then return doubtful.row, doubtful.row.problem end
  for _, place in ipairs(places) do
    if not (place.numbering or place.row.problem) then open[#open + 1] = place end
  end
  local inferred, undecided, problem = infer(open)
  if undecided then return undecided.row, undecided.row:describe(undecided.column, problem or "") end
  for _, place in ipairs(places) do locate(place, inferred or "wire") end
end

return numbering
