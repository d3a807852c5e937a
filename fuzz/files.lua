-- Files that people save or send: text in any encoding, CSV, exchange lists, Modbus maps, shortcut maps,
-- keys and update packages.

local crypto = require "m2m.sys.crypto"
local csv = require "m2m.base.csv"
local encoding = require "m2m.base.encoding"
local exchange_csv = require "m2m.marathon.exchange.csv"
local keys = require "m2m.bundle.keys"
local modbus_map = require "m2m.modbus.map"
local numbers = require "m2m.base.spreadsheet_numbers"
local packages = require "m2m.bundle.format"
local paths = require "m2m.tree.path"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local shortcuts_file = require "m2m.m3da.wire.shortcuts_file"
local support = require "fuzz.support"
local text = require "m2m.base.text"

local coded, same = support.coded, support.same

local PATH = os.getenv "FUZZ_FOLDER" .. "/files.input"

local function to_utf16(unicode, unit)
  return (("\u{FEFF}" .. unicode):gsub(utf8.charpattern, function(character)
    local code = utf8.codepoint(character)
    if code < 0x10000 then return unit:pack(code) end
    return unit:pack(0xD7C0 + (code >> 10)) .. unit:pack(0xDC00 | code & 0x3ff)
  end))
end

local function check_encoding(bytes, options)
  local decoded = encoding.decode(bytes)
  assert(utf8.len(decoded) and not decoded:find "\r")
  local whole = decoded .. "."
  same({ encoding.decode(to_utf16(whole, options & 1 == 1 and ">I2" or "<I2")) }, { whole })
  local shown = text.printable(bytes)
  assert(utf8.len(shown) and not shown:find "%c")
  local short = text.shorten(decoded, options + 3)
  assert(utf8.len(short) and #short <= options + 3)
end

local function first_row(source)
  return (csv.open(source, function() return true end))
end

local function check_csv(bytes)
  local source = encoding.decode(bytes)
  local row = first_row(source)
  if not (row and row[1]) then return end
  local cells = {}
  for i, cell in ipairs(row) do
    cells[i] = csv.quote(cell, true)
    assert(not cells[i]:find '^"?[=+%-@\t]', "a spreadsheet would run a cell")
    assert(support.explained(numbers.parse(cell, i % 2 == 0 and "," or nil)) ~= math.huge)
  end
  same(#first_row(table.concat(cells, ",") .. "\n"), #row)
end

local function check_exchange_list(bytes)
  local taken = {}
  for _, row in ipairs(coded(exchange_csv.read(support.save(PATH, bytes))) or {}) do
    assert(math.type(row.index) == "integer" and row.index >> 16 == 0 and paths.is_valid(row.name))
    assert(not (taken[row.index] or taken[row.name]))
    taken[row.index], taken[row.name] = true, true
  end
end

local NUMBERINGS = { "wire", "one", "modicon" }

local function check_modbus_entry(entry)
  assert(paths.is_valid(entry.name) and entry.area and entry.order)
  assert(math.type(entry.address) == "integer" and math.type(entry.count) == "integer")
  assert(entry.address >= 0 and entry.count >= 1 and entry.address + entry.count <= 65536)
end

-- What a file gives must also pass as a table.
local function check_modbus_map(bytes, options)
  local path = support.save(PATH, bytes)
  local entries, skipped, code = modbus_map.load("fuzz", path, { numbering = NUMBERINGS[options] })
  if not entries then return coded(entries, skipped, code) end
  local by_name = {}
  for _, entry in ipairs(entries) do
    check_modbus_entry(entry)
    by_name[entry.name] = { [entry.area] = entry.address }
    for key in ("type order bit length scale offset unit doc writable min max period"):gmatch "%l+" do
      by_name[entry.name][key] = entry[key]
    end
  end
  same(#modbus_map.load("fuzz", by_name), #entries)
  assert(modbus_map.find(entries, entries[1].name) == entries[1])
  for _, row in ipairs(skipped) do assert(utf8.len(row.message) and not row.message:find "%c") end
end

local function check_shortcut_map(bytes)
  local map = coded(shortcuts_file.parse(bytes, "map"))
  if not map then return end
  assert(shortcuts.load("fuzz", map))
  same(shortcuts_file.parse(shortcuts_file.format(map), "map"), map)
end

-- A P-256 key whose scalar is 1, in the layout of SEC 1.
local KEY = { private = text.unhex("30310201010420" .. ("00"):rep(31) .. "01A00A06082A8648CE3D030107") }
KEY.public = assert(crypto.public_key(KEY.private, true))

local PEM = ("-----BEGIN PUBLIC KEY-----\n%s\n-----END PUBLIC KEY-----\n"):format(crypto.to_base64(KEY.public))
local PACKAGE = packages.sign("#!/bin/m2m\nreturn 1", KEY, 7, "boiler")
local SIGNED = PACKAGE:sub(1, packages.read_header(PACKAGE).last)

local function check_key(bytes)
  local key = coded(keys.load_public_key(support.save(PATH, bytes)))
  if key then same(crypto.public_key(key.public), key.public) end
end

local function check_package(bytes, options, cuts)
  local update = coded(packages.open(bytes))
  if not update then return end
  if update.source then packages.find_problem(update.source, "update") end
  same(select(3, packages.open(bytes:sub(1, #bytes * (cuts - 1) // 256))), "truncated")
  -- Checking a signature is slow, so few inputs ask for it.
  if options == 255 and coded(packages.open(bytes, KEY)) then same(bytes:sub(1, #SIGNED), SIGNED) end
end

local LISTS = {
  "index,name,type,access,unit,min,max,escape,description\r\n100,a.b[1],Si,rw,°C,-1.5,90,no,\"a, \"\"b\"\"\"\r\n",
  "\u{FEFF}Title\nIndex;Path;Type;Min;Max\n# note\n1.000;a;double;(1 000,5);1.234.567\n101;=\"b\";u8;;\n",
  to_utf16("index\tname\tdoc\n100\t'-x\t\u{1F600}\n", "<I2"), "index|name|unit\r100|a|\xb0C \x80\26",
}

local MAPS = {
  "name,holding,coil,type,order,bit,length,scale,offset,unit,writable,min,max,period\n"
    .. "a.b,0,,f32,cdab,,,0.1,-4,V,yes,0,9.5,2\nc,2,,,,3\nd,3,,string,,,8\ne,,1\n",
  "# order: cdab\nRegister;Address (hex);Parameter;Data type;Gain;Size;R/W\n"
    .. "40013;000C;Température;INT;10;2;RW\n30001;0;Reserved\n30002;1;Température;UDINT;1/10;4;R\n",
  'function,addr,addr_end,type,unit,name,name_for_id,decimals,description\n'
    .. '4,33004,33019,U16,,Serial,,,ASCII\nFC03/06, 0x0A,,S32,"0,1V",A/B,A B,1\n2,12501,,bool,,No grid\n',
  "Address\tName\tFormat\tUnit\tSigned\n"
    .. "40001-40002\ta\tFloat (CDAB)\tV/10\n4x0003\tb\t\t-1W\tyes\n00001\tc\n",
}

return support.target {
  { run = check_encoding, seeds = LISTS, options = { 0, 1 } },
  { run = check_csv, seeds = { '1.5," 2,000.5 ",\'=a,="b",\u{2212}1\u{A0}000,(3)', table.unpack(LISTS) } },
  { run = check_exchange_list, seeds = LISTS },
  { run = check_modbus_map, seeds = MAPS, options = { 0, 1, 2, 3 } },
  { run = check_shortcut_map, seeds = {
    "version 1\r\nenvelope {\n 1 id # who\n}\nMessage.Path\n{\n 4294967295 a.b\n}\nmessage.keys\n{\n0\tt\n}",
  } },
  { run = check_key, seeds = { PEM } },
  { run = check_package, seeds = { PACKAGE }, options = { 0, 255 } },
}
