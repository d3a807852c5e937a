-- Modbus maps as tables by name, and finding an entry by what a user types.

local map = require "m2m.modbus.map"
local support = require "spec.support"

describe("a Modbus map as a table", function()
  it("gives its entries by area and address, with the defaults filled in", function()
    local source = {
      level = { input = 0, scale = 0.1, unit = "%" }, run = { coil = 10.0, writable = true },
      ["Tank.alarm"] = { holding = 5, bit = 3 }, model = { holding = 1, type = "string", length = 4 },
      total = { input = 2, type = "f64", order = "dcba", period = 60 },
    }
    assert.same({ {
      { name = "run", area = "coil", address = 10, count = 1, type = "bool", order = "cdab", writable = true },
      { name = "model", area = "holding", address = 1, count = 4, type = "string", order = "cdab", length = 4 },
      { name = "Tank.alarm", area = "holding", address = 5, count = 1, type = "u16", order = "cdab", bit = 3 },
      { name = "level", area = "input", address = 0, count = 1, type = "u16", order = "cdab", scale = 0.1, unit = "%" },
      { name = "total", area = "input", address = 2, count = 4, type = "f64", order = "dcba", period = 60 },
    }, {} }, { map.load("test", source, { order = "cdab" }) })
    assert.same({ input = 0, scale = 0.1, unit = "%" }, source.level)
    assert.equal("integer", math.type(map.load("test", source)[1].address))
  end)

  it("has addresses as on the wire, unless the option numbering says otherwise", function()
    local function address(numbering)
      return map.load("test", { a = { holding = 40001 } }, { numbering = numbering })[1].address
    end
    assert.same({ 40001, 40000, 0 }, { address(), address "one", address "modicon" })
    support.raises("input = 40001 is in the area 'holding', not 'input'", function()
      map.load("test", { a = { input = 40001 } }, { numbering = "modicon" })
    end)
  end)

  it("raises for an entry that is wrong, and names it", function()
    for message, fields in pairs {
      ["it needs exactly one of"] = { holding = 0, input = 0 },
      ["unknown option 'holdng'; did you mean 'holding'?"] = { holdng = 0 },
      ["holding = 65536 is not from 0 to 65535"] = { holding = 65536 },
      ["it ends past address 65535"] = { holding = 65535, type = "f32" },
      ["a coil is one bit, so it takes no f32"] = { coil = 0, type = "f32" },
      ["a string needs a 'length'"] = { holding = 0, type = "string" },
      ["'length' is only for a string"] = { holding = 0, length = 2 },
      ["the bits of u16 are 0 to 15"] = { holding = 0, bit = 16 },
      ["'bit' needs an integer type"] = { holding = 0, bit = 1, type = "f32" },
      ["'scale' must be a finite number other than 0"] = { holding = 0, scale = 0 },
      ["'scale' is only for a number"] = { holding = 0, bit = 0, scale = 2 },
      ["'min' is above 'max'"] = { holding = 0, min = 2, max = 1 },
      ["Modbus cannot write the area 'input'"] = { input = 0, writable = true },
    } do
      support.raises("test: map['a']: " .. message, function() map.load("test", { a = fields }) end)
    end
  end)

  it("raises for names that make no tree, and for what is no map", function()
    for message, source in pairs {
      ["bad path 'a b'"] = { ["a b"] = { coil = 0 } }, ["the map is empty"] = {},
      ["has both 'a' and 'a.b' below it"] = { a = { coil = 0 }, ["a.b"] = { coil = 1 } },
      ["the keys of a map are names"] = { { coil = 0 } }, ["must be a table such as"] = { a = 0 },
      ["'map' must be the path of a CSV file"] = 5,
    } do
      support.raises(message, function() map.load("test", source) end)
    end
  end)
end)

describe("an entry of a Modbus map", function()
  it("is found by its path or by the manual's words, and a slip gets a suggestion", function()
    local entries = assert(map.load("test", support.file("m.csv",
      "name,name_for_id,holding\nActive Power,,0\nL1/N volts,Phase 1,1\nTank.Level,,2\nMode,,3\nMode,,4\n電圧,,5\n")))
    for text, address in pairs {
      active_power = 0, ["ACTIVE power"] = 0, ["l1/n Volts"] = 1, ["Phase 1"] = 1, ["tank.level"] = 2, mode = 3, mode_4 = 4,
      ["電圧"] = 5,
    } do
      assert.equal(address, assert(map.find(entries, text)).address)
    end
    assert.same({ nil, "the map has no 'Activ Power'; did you mean 'active_power'?" }, { map.find(entries, "Activ Power") })
    assert.same({ nil, "'Mode' may be 'mode' or 'mode_4'; give one of those" }, { map.find(entries, "Mode") })
  end)
end)
