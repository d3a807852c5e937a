-- The words that makers' manuals use for functions, types, word orders and access. Each reader returns a
-- cell's meaning, or nil and what is wrong with it.

local check = require "m2m.base.check"
local spreadsheet = require "m2m.base.spreadsheet"

local fold, one_of, vocabulary = spreadsheet.fold, spreadsheet.one_of, spreadsheet.vocabulary

local words = {}

local NOTHING = vocabulary { [true] = "none n/a na / \u{2013} \u{2014}" }
local AREAS = vocabulary {
  holding = "holding holdingregister holdingregisters hr 4x 4xxxx readholdingregisters",
  input = "input inputregister inputregisters ir 3x 3xxxx readinputregisters",
  coil = "coil coils coilstatus 0x 0xxxx readcoils",
  discrete = "discrete discreteinput discreteinputs inputstatus di 1x 1xxxx readdiscreteinputs",
}
-- 15, 16, 22 and 23 also in hexadecimal, where none is another function that carries values.
local FUNCTIONS = vocabulary {
  coil = "1 5 15 f", discrete = "2", holding = "3 6 16 10 22 23 17", input = "4",
}
-- "i" and "u" are integers that do not tell their width.
local TYPES = vocabulary {
  bool = "bool boolean bit coil",
  u16 = "word ushort unsignedshort bitfield bitmap bitmask enum bitfield16 bitmap16 enum16",
  i16 = "short signedshort", u32 = "dword udint ulong unsignedlong bitfield32 bitmap32 enum32 acc32",
  i32 = "dint long signedlong", u64 = "ulint lword qword acc64", i64 = "lint",
  f32 = "f32 float float32 real real32 single fp32 ieee754 floatingpoint 32bitfloat",
  f64 = "f64 double float64 lreal real64 fp64 64bitfloat", string = "string str ascii text utf8",
  i = "int integer signed signedint signedinteger", u = "uint unsigned unsignedint unsignedinteger",
}
for _, bits in ipairs { 16, 32, 64 } do
  for sign, spellings in pairs {
    u = "u# uint# int#u unsigned# unsigned#bit unsignedint# #bitunsigned #bitunsignedinteger",
    i = "i# s# int# sint# int#s signed# signed#bit signedint# #bitsigned #bitsignedinteger",
  } do
    for word in spellings:gsub("#", bits):gmatch "[^ ]+" do TYPES[word] = sign .. bits end
  end
end
local ORDERS = vocabulary {
  abcd = "abcd big bigendian highwordfirst mswfirst", badc = "badc byteswap byteswapped",
  cdab = "cdab lowwordfirst lswfirst wordswap wordswapped", dcba = "dcba",
}
local SIGNED = check.merge(spreadsheet.YES, vocabulary { [true] = "signed s", [false] = "unsigned u" })
local ACCESS = check.merge(spreadsheet.WRITABLE, spreadsheet.YES, vocabulary {
  [true] = "wo wr w/r write writeonly", authenticated = "authenticated",
})

---@param text string
---@return boolean whether the cell is empty, or says so
function words.is_nothing(text)
  if #text > 8 then return false end
  local folded = fold(text)
  return folded == "" or NOTHING[folded] == true
end

-- A bare 3 or 4 is refused here: 3x is an input register, and function 3 reads holding registers.
words.area = one_of(AREAS, "one of holding, input, coil and discrete")
words.order = one_of(ORDERS, "one of abcd, cdab, badc and dcba")
words.signed = one_of(SIGNED, "yes or no")
words.access = one_of(ACCESS, "one of r, rw, yes, no and authenticated")
words.numbering = one_of(vocabulary {
  wire = "wire 0 zero 0based zerobased", one = "one 1 1based onebased", modicon = "modicon 40001 400001",
}, "one of wire, one and modicon")

---@param text string
---@return string? places of a fixed-point format such as FIX2
function words.decimals(text)
  return fold(text):match "^fix(%d)$"
end

---@param text string such as 3, FC03, 0x04, 03H, 3/6/16 or Holding
---@return m2m.ModbusAreaName? area
---@return string? problem
function words.code(text)
  if AREAS[fold(text)] then return AREAS[fold(text)] end
  local area
  for word in spreadsheet.lower(text):gsub("^(%d+)[.,]0+$", "%1"):gmatch "[^ ,;/&+|\n]+" do
    local code = word:gsub("^fc", ""):gsub("^0x", ""):gsub("h$", ""):gsub("^0+(.)", "%1")
    local own = FUNCTIONS[code]
    if area and own and own ~= area then
      -- A device that answers both 3 and 4 has the same registers behind them.
      own = (area == "input" or area == "holding") and (own == "input" or own == "holding") and "holding"
    end
    area = code == "" and area or own
    if not area and code ~= "" then break end
  end
  if area then return area end
  return nil, "is not a function such as 3 or 4, nor one of holding, input, coil and discrete"
end

---@param text string such as UINT16, REAL, STR8 or Float (CDAB)
---@return {name: string, order: m2m.ModbusOrder?}? type
---@return string? problem
function words.type(text)
  local word = fold(text):gsub("[][()]", "")
  local order = ORDERS[word:sub(-4)]
  if order then word = word:sub(1, -5) end
  -- The number after a string counts characters in some manuals and registers in others.
  local stem = word:match "^(%a+)%d+$"
  if stem == "char" or TYPES[stem] == "string" then word = "string" end
  if TYPES[word] then return { name = TYPES[word], order = order } end
  return nil, "is not one of bool, u16, i16, u32, i32, u64, i64, f32, f64 and string"
end

return words
