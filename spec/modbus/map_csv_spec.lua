-- Modbus maps as CSV files: the tables in makers' manuals.

local map = require "m2m.modbus.map"
local support = require "spec.support"

local function load(text, options)
  return map.load("test", support.file("m.csv", text), options)
end

--- Each entry as those of its fields, with spaces between. No row may be skipped.
local function fields(keys, text, options)
  local entries, skipped = assert(load(text, options))
  assert.same({}, skipped)
  local shown = {}
  for i, entry in ipairs(entries) do shown[i] = keys:gsub("%l+", function(key) return tostring(entry[key]) end) end
  return shown
end

local function places(text, options)
  return fields("area address", text, options)
end

local function fails(code, part, text, options)
  assert.matches("m.csv:" .. part, support.fails(code, load(text, options)), 1, true)
end

describe("the addresses in a map's file", function()
  it("are decimal or hexadecimal, with a function in any usual spelling", function()
    assert.same({ "holding 10", "input 26", "input 10", "holding 1200", "coil 0", "discrete 7", "holding 3", "holding 4" },
      places('Function,Address,Name\nFC03,10,a\n0x04,"  0x01A",b\n04H,000AH,c\n03/06/16,"1,200",d\nCoil,0,e\n2.0,7.0,f\n'
        .. '"3, 4",3,g\n4x,4,h\n'))
    assert.same({ "input 16", "input 10" }, places "# function: 4\nAddress (hex),Name\n0010,a\n000A,b\n")
    assert.same({ "input 1" }, places "Address,Name,Type,Data type\n1,a,Input register,U16\n")
  end)

  it("are 40001-style numbers where there is no function", function()
    assert.same({ "holding 0", "input 10", "discrete 2", "coil 16", "coil 17", "holding 65535", "holding 4" },
      places "Register,Name,Type\n40001,a\n30011,b\n10003,c\n00017,d\n18,e,BOOL\n465536,f\n4x0005,g\n")
  end)

  it("are as on the wire in a column that has the name of a key", function()
    assert.same({ "holding 40001", "coil 1" }, places "name,holding,coil\na,40001,\nb,,1\n")
  end)

  it("stop the load if they have a function and may be 40001-style numbers", function()
    local text = "function,address,name\n1,17,a\n3,40108,b\n4,30009,c\n"
    fails("ambiguous", "3: address '40108' may be the address on the wire or a 40001-style number; say which", text)
    assert.same({ "coil 17", "holding 40108", "input 30009" }, places("# numbering: wire\n" .. text))
    assert.same({ "coil 16", "holding 107", "input 8" }, places("Numbering,modicon,\n" .. text))
    assert.same({ "coil 16", "holding 40107", "input 30008" }, places("# numbering: wire\n" .. text, { numbering = "one" }))
    fails("ambiguous", "2: addr '40001' may be", "function,addr,name,name_for_id\n3,40001,a\n")
  end)

  it("are decided by other rows, but not by a single slip", function()
    local text = "function,address,name\n3,40002,a\n3,40003,b\n"
    assert.equal("holding 40002", places(text .. "3,40000,c\n")[1])
    assert.equal("holding 40002", places(text .. "3,32080,c\n3,32082,d\n")[1])
    assert.equal("holding 1", places(text .. "3,400010,c\n")[1])
    fails("ambiguous", "2: address '40002' may be", text .. "3,4004,c\n")
    fails("ambiguous", "2: address '40001' may be", "function,address,name\n3,40001,a\n3,70000,b\n3,99999,c\n")
    assert.equal(2, #select(2, load "address,name\n40001,a\n70000,b\n99999,c\n"))
    fails("ambiguous", "2: address '30000' does not tell whether", "address,name\n30000,a\n32080,b\n32082,c\n")
    fails("ambiguous", "2: address '0' does not tell whether", "address,name\n0,a\n1,b\n")
  end)

  it("count from 1 where a line, a heading or a cell says so", function()
    assert.same({ "input 0" }, places "Meter;;\n# numbering one;;\nfunction;address;name\n4;1;a\n")
    assert.same({ "input 0" }, places "function,Address (1-based),name\n4,1,a\n")
    assert.same({ "input 0", "input 1" }, places "function,address,name,numbering\n4,1,a,one\n4,1,b,\n")
    fails("malformed", "3: input '0' is not from 1 to 65536", "# numbering: one\nname,input\na,0\n")
    fails("malformed", "1: numbering 'uno' is not one of", "# numbering: uno\nname,input\na,1\n")
  end)

  it("stop the load if they may be hexadecimal with no 0x", function()
    fails("ambiguous", "3: address '1A' may be hexadecimal", "function,address,name\n4,18,a\n4,1A,b\n")
    fails("ambiguous", "3: address '0010' may be hexadecimal", "function,address,name\n4,0008,a\n4,0010,b\n")
    assert.same({ "input 10" }, places "function,Address (dec),name\n4,0010,b\n")
  end)

  it("may come in two columns, which must agree", function()
    assert.same({ "input 12", "input 18" }, places "Register,Address,Name\n30013,000C,a\n30019,0012,b\n")
    assert.same({ "holding 99", "holding 16" }, places "FC,Register,Address,Name\n3,100,99,a\n3,16,0x10,b\n")
    fails("malformed", "2: Register '40001' disagrees with Address '7'", "Register,Address,Name\n40001,7,a\n")
    assert.same({ "0 nil", "2 nil" }, fields("address offset", "Register,Offset,Name\n40001,0,a\n40003,2,b\n"))
  end)
end)

describe("the types in a map's file", function()
  it("have the names that manuals use", function()
    for word, expected in pairs {
      UINT16 = "u16 1", ["Signed 16"] = "i16 1", S32 = "i32 2", UDINT = "u32 2", REAL = "f32 2", Double = "f64 4",
      INT64U = "u64 4", ["32-bit float"] = "f32 2", BOOL = "bool 1",
    } do
      assert.same({ expected }, fields("type count", "Register,Name,Data type\n40001,a," .. word))
    end
    assert.same({ "f32" }, fields("type", "Register,Name,Encoding\n40001,a,float\n"))
    assert.same({ "i16", "u16" }, fields("type", "Register,Name,Signed\n40001,a,yes\n40002,b,no\n"))
  end)

  it("take the width of an INT from the rest of the file", function()
    assert.same({ "i16", "u16" }, fields("type", "Register,Name,Type\n40001,a,INT\n40002,b,UINT\n"))
    assert.same({ "i32" }, fields("type", "Register,Name,Type\n40001-40002,a,INT\n"))
    fails("ambiguous", "2: Type 'int' may have 16 bits or 32", "Register,Name,Type\n40001,a,int\n40003,b,int\n")
  end)

  it("agree with a length in registers or in bytes", function()
    assert.same({ "2 nil", "8 8" }, fields("count length", "Register,Name,Type,Size\n40001,a,U32,2\n40003,b,STR,8\n"))
    assert.same({ "2 nil", "4 4" }, fields("count length", "Register,Name,Type,Size\n40001,a,U32,4\n40003,b,STR,8\n"))
    fails("ambiguous", "2: it spans 2 registers, but u16 has 1", "Register,Name,Words\n40001,a,2\n")
  end)

  it("have a word order for the file, and another for one value", function()
    local text = "# word order: low word first\nname,holding,type,order\na,0,f32\nb,2,f32,DCBA\nc,4,Float (BADC)\n"
    assert.same({ "cdab", "dcba", "badc" }, fields("order", text))
    assert.same({ "abcd", "dcba", "badc" }, fields("order", text, { order = "abcd" }))
    fails("malformed", "2: order 'little endian' is not one of", "name,holding,order\na,0,little endian\n")
  end)

  it("name a bit only in its own column", function()
    assert.same({ "u16 0", "u32 31" }, fields("type bit", "Register,Name,Type,Bit\n40001,a,BOOL,0\n40001,b,U32,Bit 31\n"))
    fails("malformed", "2: Register '40001.3' may name a bit", "Register,Name\n40001.3,a\n")
    fails("ambiguous", "2: Type 'BOOL' may be one bit", "Register,Name,Type\n40001.0,a,BOOL\n")
  end)
end)

describe("the scales in a map's file", function()
  it("may be inside the unit", function()
    for unit, expected in pairs {
      ["0,1V"] = "0.1 V", ["1,00 %"] = "nil %", ["-1W"] = "-1 W", ["100ms"] = "100 ms", ["0.001°"] = "0.001 °",
      None = "nil nil", ["0,01"] = "0.01 nil", ["V/10"] = "0.1 V", ["×0.1 A"] = "0.1 A", ["1/10 °C"] = "0.1 °C",
      ["kWh (0.01)"] = "0.01 kWh", ["1/min"] = "nil 1/min", ["m3/h"] = "nil m3/h", ["0-100%"] = "nil 0-100%",
    } do
      assert.same({ expected }, fields("scale unit", "name;holding;unit\na;0;" .. unit))
    end
  end)

  it("multiply or divide as the heading says", function()
    for cells, expected in pairs {
      ["Scale\na,0,10"] = "10", ["Multiplier\na,0,x0.1"] = "0.1", ["Divisor\na,0,100"] = "0.01", ["Gain\na,0,1000"] = "0.001",
      ["Gain\na,0,0.1"] = "0.1", ["Scale factor\na,0,0.01"] = "0.01", ["Scaling\na,0,/10"] = "0.1", ["Gain\na,0,1"] = "nil",
    } do
      assert.same({ expected }, fields("scale", "name,holding," .. cells))
    end
  end)

  it("are refused where they can be read two ways", function()
    for message, cells in pairs {
      ["Scale factor '10' may multiply or divide"] = "Scale factor\na;0;10", ["Gain '10' may"] = "Gain\na;0;10\nb;1;0,1",
      ["Factor '-1' may be a power of ten"] = "Factor\na;0;-1", ["unit 'V x10' may multiply"] = "unit\na;0;V x10",
      ["unit '1,000W' may have a decimal mark"] = "unit\na;0;1,000W", ["decimals '1' may scale"] = "decimals\na;0;1",
      ["unit '0.1V' disagrees with scale '10'"] = "unit;scale\na;0;0.1V;10",
      ["Format 'FIX2' may scale"] = "Type;Format\na;0;U32;FIX2",
    } do
      fails("ambiguous", "2: " .. message, "name;holding;" .. cells)
    end
    fails("malformed", "2: unit '10³ Wh' has a scale that is not a plain", "name,holding,unit\na,0,10³ Wh\n")
    fails("ambiguous", "1: the columns 'Gain' and 'Scale' stand for the same", "name,holding,Gain,Scale\na,0,1,1\n")
  end)
end)

describe("the rows of a map's file", function()
  it("get paths for names, with the address after words that come twice", function()
    assert.same({ "active_power", "temperature_l1_n", "Tank.Level", "flowRate", "active_power_4", "holding_5" },
      fields("name", "name,holding\nActive Power ,0\nTempérature (L1-N),1\nTank.Level,2\nflowRate,3\nActive power,4\n電圧,5\n"))
  end)

  it("are writable only where the map says so", function()
    assert.same({ "true 1 9.5", "false nil nil", "nil nil nil", "authenticated nil nil" },
      fields("writable min max", "FC,Address,Name,R/W,Min,Max\n3,0,a,R/W,1,9.5\n3,1,b,RO,-\n6,2,c\n1,3,d,authenticated,0,1\n"))
  end)

  it("keep a reserved place that has a name of its own", function()
    assert.same({ "reserved_backflow_power" }, fields("name", "Register,Name\n40001,Reserved 2\n40002,Reserved Backflow power\n"))
  end)

  it("leave out titles, comments, the header again and reserved places, with no message", function()
    assert.same({ "a", "b" }, fields("name",
      "Meter X\n\nRegister,Name\nMeasurements,\n40001,a\n#40002,old\n,\n"
        .. "40003,Reserved\n40004,Reserved for future use\nRegister,Name\n40005,b\n"))
    assert.equal("", support.take_log())
  end)

  it("are skipped with their line if they cannot be used, unless the load is strict", function()
    local path = support.file("m.csv", 'name,holding,type,doc\na,0,,"two\nlines"\nb,1,bcd\nc,,\na,2\na.b,3\nd,4,,,5\ne,5\n')
    local entries, skipped = map.load("test", path)
    assert.same({ "a", "e", 2 }, { entries[1].name, entries[2].name, #entries })
    assert.equal(5, #skipped)
    for i, start in ipairs {
      "type 'bcd' is not one of", "it has no address", "the name 'a' clashes with that on line 2", "the name 'a.b' clashes",
      "it has more cells than the header",
    } do
      assert.same({ i + 3, 1 }, { skipped[i].line, (skipped[i].message:find(("%s:%d: %s"):format(path, i + 3, start), 1, true)) })
    end
    assert.equal(skipped[1].message, support.fails("malformed", map.load("test", path, { strict = true })))
  end)

  it("must have a header, and one that can be used", function()
    fails("malformed", "1: no header row was found", "a,b\n1,2\n")
    fails("malformed", "1: there are no values below the header", "name,holding\nReserved,0\n")
    fails("malformed", "2: holding 'x' is not an address", "name,holding\na,x\n")
    support.fails("not_found", map.load("test", support.folder() .. "/absent.csv"))
  end)
end)

describe("the map of", function()
  local folder = (os.getenv "M2M_VECTORS" or "../shared/vectors") .. "/../modbus/"
  -- How many values each has, and some of them.
  for file, expected in pairs {
    Eastron_SDM120 = { 22, voltage = "input 0 f32 nil V", display_config = "holding 63744 u16 nil nil" },
    Eastron_SDM630 = { 85, phase_1_power_factor = "input 30 f32 nil nil", l3_total_kvarh = "input 380 f32 nil kVArh" },
    Fronius_TS100A = { 14, voltage = "holding 258 i32 0.1 V", power_factor = "holding 268 i32 0.001 °" },
    Solis_S5_EH1P_6K_2020 = {
      403, no_grid = "discrete 12501 bool nil nil", inverter_serial_number = "input 33004 string nil nil",
      temperature = "input 33093 i16 0.1 °C", battery_voltage = "input 33133 u16 0.1 V",
      bms_battery_soc = "input 33139 u16 nil %", grid_port_power = "input 33151 i32 -1 W",
      switching_machine_setting = "coil 5000 bool nil nil", slave_address_setting = "holding 43006 u16 nil nil",
      power_limit_setting = "holding 43052 u16 0.01 %", eps_switching_time_43139 = "holding 43139 u16 0.01 s",
    },
  } do
    it(file .. " loads as it is", function()
      local entries, skipped, code = map.load("test", folder .. file .. ".csv")
      if code == "not_found" then return pending "the makers' maps are absent" end
      assert.same({}, skipped)
      local found = { #entries }
      for _, entry in ipairs(entries) do
        assert.is_nil(entry.writable)
        found[entry.name] = expected[entry.name]
          and ("%s %d %s %s %s"):format(entry.area, entry.address, entry.type, entry.scale, entry.unit)
      end
      assert.same(expected, found)
    end)
  end
end)
