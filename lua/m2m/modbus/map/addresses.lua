-- Reads the addresses in a map's file: decimal or hexadecimal, alone or as a range, in one column or two.

local entry = require "m2m.modbus.map.entry"
local numbers = require "m2m.base.spreadsheet_numbers"
local spreadsheet = require "m2m.base.spreadsheet"

local addresses = {}

---@class m2m.MapAddress
---@field number integer
---@field digits? integer how many were written, if it is decimal
---@field numbering? m2m.ModbusNumbering if the way that it is written tells
---@field area? m2m.ModbusAreaName the same
---@field hex? integer what it is if it is hexadecimal with no 0x
---@field is_doubtful? boolean it looks like that
---@field span? integer

local NO_ADDRESS = "is not an address such as 100, 0x0064 or 40101"

---@param column m2m.MapColumn
---@return 10|16|nil base if the heading tells
local function base_of(column)
  if column.key:find "hex" then return 16 end
  if column.key:find "dec" then return 10 end
end

---@param text string
---@param base? integer
---@return m2m.MapAddress?
local function parse_one(text, base)
  local plain = spreadsheet.lower(numbers.ungroup(text)):gsub(" ", "")
  if #plain > 12 then return nil end
  local hex = plain:match "^0x(%x+)$" or plain:match "^(%x+)h$" or plain:match "^16#(%x+)$"
  if base == 16 then hex = hex or plain:match "^%x+$" end
  if hex then return { number = tonumber(hex, 16) } end
  local prefix, rest = plain:match "^([134])x(%d%d?%d?%d?%d?)$"
  if prefix then return { number = tonumber(prefix) * 100000 + tonumber(rest), numbering = "modicon" } end
  local bare = not base and #plain <= 4 and plain:find "^%x+$" and tonumber(plain, 16) or nil
  -- An address is whole, so 40.001 can only be 40001.
  local digits = plain:gsub("^([1-9]%d?%d?)[.,](%d%d%d)$", "%1%2"):gsub("[.,]00?$", ""):match "^%d+$"
  if digits then
    local is_padded = bare and bare > 9 and digits:find "^0%d%d%d$" ~= nil
    return { number = tonumber(digits), digits = #digits, hex = bare, is_doubtful = is_padded }
  end
  local is_word = text:find "^%a%l+$"
  if bare and not is_word then return { number = bare, hex = bare, is_doubtful = true } end
end

---@param text string
---@param column m2m.MapColumn
---@return m2m.MapAddress? address
---@return string? problem
function addresses.parse(text, column)
  local base = base_of(column)
  local range = #text < 40 and text:gsub("\u{2013}", "-"):gsub("%.%.+", "-"):gsub("~", "-") or ""
  local from, to = range:match "^([^-]+)%-([^-]+)$"
  local address = parse_one(from or text, base)
  if not address and text:find "^%d+[.:]%d%d?$" then
    return nil, "may name a bit; put that in a column 'bit', counted from 0"
  end
  if not (address and to) then return address, NO_ADDRESS end
  local last = parse_one(to, base)
  if not last or last.number < address.number or last.is_doubtful then return nil, NO_ADDRESS end
  address.span = last.number - address.number + 1
  return address
end

---@param register m2m.MapAddress
---@param wire integer
---@return m2m.MapAddress? address if the register's number stands for that address on the wire
local function confirm(register, wire)
  local area, address = entry.from_modicon(register.number, register.digits)
  local has_prefix = area ~= "coil" or (register.digits or 0) >= 5
  if address == wire and has_prefix then return { number = wire, numbering = "wire", area = area } end
  if register.number == wire + 1 then return { number = wire, numbering = "wire" } end
end

---Manuals often give both a register's number and its address, and then each tells how the other counts.
---@param a m2m.MapAddress
---@param b m2m.MapAddress
---@return m2m.MapAddress? address nil if they disagree
function addresses.reconcile(a, b)
  local found = confirm(a, b.number) or confirm(b, a.number)
  if not found and (a.number == b.number or a.number == b.hex or a.hex == b.number) then
    local decimal = (a.number == b.number and a.digits or a.number == b.hex) and a or b
    found = { number = decimal.number, digits = decimal.digits }
  end
  if not found and b.hex then found = confirm(a, b.hex) end
  if not found and a.hex then found = confirm(b, a.hex) end
  return found
end

return addresses
