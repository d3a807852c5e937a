local devices = require "spec.modbus.devices"
local m2m = require "m2m"
local support = require "spec.support"

local await, fails, run_for = devices.await, support.fails, support.run_for
local SERIAL, TCP = "serial:///dev/line?baud=19200", "tcp://plc"

local function mirrored(device, options, address)
  local line, modbus = devices.simulated(address or TCP)
  local tree = m2m.tree()
  line:add(1, device)
  options.path = "d"
  local mirror = assert(modbus.mirror(tree, assert(modbus.connect(address or TCP)), options))
  run_for(0.5)
  return tree, mirror, line
end

local function words(hex)
  local registers = {}
  for word in hex:gmatch "%x+" do registers[#registers + (registers[0] and 1 or 0)] = tonumber(word, 16) end
  return registers
end

local function holding_at(...)
  local map = {}
  for _, address in ipairs { ... } do map["r" .. address] = { holding = address } end
  return map
end

local function next_pass(device)
  device.asked = {}
  run_for(1)
  return device.asked
end

describe("a Modbus map's value", function()
  for _, case in ipairs {
    { "08fd", 230.1, { scale = 0.1 } }, { "0003", 0.3, { scale = 0.1 } }, { "0064", 10.0, { scale = 0.1 } },
    { "0b73", 19.95, { scale = 0.1, offset = -273.15 } }, { "fffe", -2, { type = "i16" } },
    { "fffe", 200, { type = "i16", scale = -100 } }, { "0005", -35, { offset = -40 } },
    { "3412", 0x1234, { order = "badc" } }, { "ffff fffe", 4294967294, { type = "u32" } },
    { "5678 1234", 0x12345678, { type = "u32", order = "cdab" } },
    { "3412 7856", 0x12345678, { type = "i32", order = "badc" } },
    { "7856 3412", 0x12345678, { type = "u32", order = "dcba" } },
    { "8000 0000", -2147483.648, { type = "i32", scale = 0.001 } },
    { "0020 0000 0000 0001", (1 << 53) + 1, { type = "u64" } },
    { "0000 0000 0000 8000", math.mininteger, { type = "i64", order = "cdab" } },
    { "4366 199a", 230.1, { type = "f32" } }, { "4366 199a", 0.2301, { type = "f32", scale = 0.001 } },
    { "7f7f ffff", 3.4028235e38, { type = "f32" } }, { "0000 0001", 1e-45, { type = "f32" } },
    { "ff80 0000", -math.huge, { type = "f32" } }, { "3fd3 3333 3333 3334", 0.1 + 0.2, { type = "f64" } },
    { "6d32 6d00 0000", "m2m", { type = "string", length = 3, order = "cdab" } },
    { "326d 216d", "m2m!", { type = "string", length = 2, order = "badc" } },
    { "0001", true, { type = "bool" } }, { "0008", true, { bit = 3 } },
    { "0000 0002", true, { type = "u32", order = "cdab", bit = 17 } },
  } do
    local hex, value, entry = table.unpack(case)
    it(("%s is exactly %s, and is written as that"):format(hex, value), function()
      entry.holding = 0
      local device = { registers = words(hex) }
      local tree = mirrored(device, { map = { x = entry } })
      assert.same({ value, math.type(value) }, { tree:get "d.x", math.type(tree:get "d.x") })
      for address in pairs(device.registers) do device.registers[address] = 0 end
      assert(await(tree.set, tree, "d.x", value))
      assert.same(words(hex), device.registers)
    end)
  end

  it("with a decimal scale is what its digits read as, for every register", function()
    local fields = require("m2m.core").modbus.fields {
      { area = "input", address = 0, type = "u16", order = "abcd", scale = 0.01 },
    }
    local values = {}
    for raw = 0, 0xffff do
      local register = string.pack(">I2", raw)
      fields:decode(1, 1, 0, register, values)
      assert(values[1] == tonumber(("%d.%02d"):format(raw // 100, raw % 100)) and fields:encode(1, values[1]) == register)
    end
  end)

  it("is stale if no integer holds it, and is refused if its registers cannot", function()
    local device = { registers = words "ffff ffff ffff ffff" }
    local tree = mirrored(device, { map = { big = { holding = 0, type = "u64" }, x = { holding = 4, scale = 0.1 } } })
    assert.matches("past 2^63", fails("stale", tree:get "d.big"), 1, true)
    for _, value in ipairs { 6553.6, -0.1, 0 / 0, math.huge } do fails("range", await(tree.set, tree, "d.x", value)) end
    fails("range", await(tree.set, tree, "d.big", -1))
    assert.same({ "3 0 5" }, device.asked)
  end)
end)

describe("modbus.mirror", function()
  it("reads a map in the fewest requests", function()
    local device, map = { coils = { [1999] = true } }, holding_at(0, 60, 124, 125, 249, 1000)
    map.wide, map.i = { holding = 249, type = "u32" }, { input = 3 }
    map.c0, map.c1, map.c2 = { coil = 0 }, { coil = 1999 }, { coil = 2000 }
    local tree = mirrored(device, { map = map })
    assert.same({ "1 0 2000", "1 2000 1", "3 0 125", "3 125 125", "3 249 2", "3 1000 1", "4 3 1" }, device.asked)
    assert.same({
      r0 = 0, r60 = 60, r124 = 124, r125 = 125, r249 = 249, r1000 = 1000, wide = 249 << 16 | 250, i = 3,
      c0 = false, c1 = true, c2 = false, stale = false,
    }, tree:get "d")
  end)

  it("keeps to the limits that it is given", function()
    local device = {}
    mirrored(device, { map = holding_at(0, 1, 2, 3, 6, 8), max_count = 3, max_gap = 1 })
    assert.same({ "3 0 3", "3 3 1", "3 6 3" }, device.asked)
  end)

  for _, refusal in ipairs { 2, 3, 4, "ignore" } do
    for _, address in ipairs { TCP, SERIAL } do
      it(("learns a gap and a limit that a device refuses with %s, on %s"):format(refusal, address), function()
        local device = {}
        function device.refuse(_, first, count) return (count > 40 or first <= 7 and first + count > 7) and refusal end
        local addresses = { 0, 2, 4, 6, table.unpack(support.range(10, 109)) }
        local tree = mirrored(device, { map = holding_at(table.unpack(addresses)) }, address)
        run_for(refusal == "ignore" and 200 or 1)
        for _, at in ipairs(addresses) do assert.equal(at, tree:get("d.r" .. at)) end
        assert.is_false(tree:get "d.stale")
        run_for(100)
        local asked = next_pass(device)
        table.sort(asked)
        assert.same({ "3 0 7", "3 10 40", "3 50 40", "3 90 20" }, asked)
      end)
    end
  end

  it("says why one entry is refused, reads the rest, and merges them again once it is not", function()
    local device = { refuse = function(_, first, count) return first <= 2 and first + count > 2 and 2 end }
    local tree = mirrored(device, { map = holding_at(0, 1, 2, 3, 4) })
    assert.same({ r0 = 0, r1 = 1, r3 = 3, r4 = 4, stale = false }, tree:get "d")
    assert.matches("cannot read holding register 2: illegal data address", fails("stale", tree:get "d.r2"))
    assert.same({ "3 0 2", "3 3 2" }, next_pass(device))
    run_for(200)
    assert.equal(1, select(2, support.take_log():gsub("illegal data address", "")))
    device.refuse = nil
    run_for(62)
    assert.same({ { "3 0 5" }, 2 }, { next_pass(device), tree:get "d.r2" })
  end)

  it("is stale while the device gives nothing, and does not split a plan for one that is busy", function()
    local device = {}
    local tree = mirrored(device, { map = holding_at(0, 1) })
    function device.refuse() return 6 end
    assert.same({ "3 0 2" }, next_pass(device))
    assert.same({ stale = true }, tree:get "d")
    assert.matches("busy", fails("stale", tree:get "d.r0"))
    device.refuse = nil
    assert.same({ { "3 0 2" }, false }, { next_pass(device), tree:get "d.stale" })
  end)

  it("has no old value while the device is off, sends it no write, and recovers", function()
    local device = {}
    local tree, mirror = mirrored(device, { map = holding_at(5) }, SERIAL)
    device.is_off = true
    run_for(2.6)
    assert.matches("no answer from device 1", fails("stale", tree:get "d.r5"))
    fails("stale", await(tree.set, tree, "d.r5", 1))
    run_for(3600)
    assert.equal(1, select(2, support.take_log():gsub("is stale", "")))
    device.is_off, device.registers[5] = false, 50
    run_for(2.5)
    assert.same({ r5 = 50, stale = false }, tree:get "d")
    mirror:close()
    assert.same({ { stale = true }, {} }, { tree:get "d", next_pass(device) })
  end)

  it("finds the entry that a device has begun to ignore, and reads the rest", function()
    for _, map in ipairs { holding_at(0, 1, 2), holding_at(0, 1, 200, 400) } do
      local device, ignored = {}, map.r2 and 2 or 200
      local tree, mirror, line = mirrored(device, { map = map })
      function device.refuse(_, first, count) return first <= ignored and first + count > ignored and "ignore" end
      run_for(40)
      assert.same({ r0 = 0, r1 = 1, r400 = map.r400 and 400, stale = false }, tree:get "d")
      mirror:close()
      line.listener:close()
    end
  end)

  it("holds the value that a write was rounded to", function()
    local tree, seen = mirrored({}, { map = { x = { holding = 0, scale = 0.1 } }, period = 60 }), {}
    tree:watch("d.x", function(value) seen[#seen + 1] = value end)
    assert(await(tree.set, tree, "d.x", 1.26))
    assert.same({ 1.3, { 1.3 } }, { tree:get "d.x", seen })
  end)

  for _, address in ipairs { TCP, SERIAL } do
    it("writes a bit of a device that ignores function 22, on " .. address, function()
      local device = { registers = { [0] = 0xf0 }, refuse = function(number) return number == 22 and "ignore" end }
      local tree = mirrored(device, { map = { a = { holding = 0, bit = 0 } }, period = 60 }, address)
      assert(await(tree.set, tree, "d.a", true))
      assert.equal(0xf1, device.registers[0])
      local began = m2m.now()
      assert(await(tree.set, tree, "d.a", false))
      assert.same({ 0xf0, true }, { device.registers[0], m2m.now() - began < 0.5 })
    end)
  end

  it("does not write a bit again when only the answer to function 22 was lost", function()
    local device = { registers = { [0] = 0 } }
    local tree = mirrored(device, { map = { a = { holding = 0, bit = 0 } }, period = 60 })
    -- The bit is a command, which the device clears.
    function device.send() device.send, device.registers[0] = nil, 0 end
    fails("timeout", await(tree.set, tree, "d.a", true))
    assert.equal(0, device.registers[0])
  end)

  it("withdraws a value that is older than stale_after, though no request has failed", function()
    local device = {}
    local tree = mirrored(device, { map = holding_at(5), stale_after = 1.3 })
    device.delay = 0.9
    run_for(0.9)
    assert.same({ stale = true }, tree:get "d")
    run_for(0.6)
    assert.same({ r5 = 5, stale = false }, tree:get "d")
  end)

  it("reads entries at periods of their own", function()
    local device, counts = {}, {}
    local map = { fast = { holding = 0, period = 0.1 }, usual = { holding = 1 }, slow = { holding = 2, period = 30 } }
    local tree = mirrored(device, { map = map, stale_after = 3 })
    run_for(59.45)
    for _, record in ipairs(device.asked) do counts[record] = (counts[record] or 0) + 1 end
    assert.same({ ["3 0 1"] = 600, ["3 1 1"] = 60, ["3 2 1"] = 2 }, counts)
    assert.same({ fast = 0, usual = 1, slow = 2, stale = false }, tree:get "d")
  end)

  it("passes writes through, with the map's rights and ranges", function()
    local device, peer = { registers = { [1] = 0x00f0 } }, { protocol = "m3da", peer = "x", authenticated = false }
    local tree = mirrored(device, { map = {
      speed = { holding = 0, writable = true, max = 50 }, run = { coil = 0 }, level = { input = 0 },
      a = { holding = 1, bit = 0 }, b = { holding = 1, bit = 4 }, c = { holding = 1, bit = 9 },
    } })
    local function set(...) return await(tree.set, tree, ...) end
    assert(set("d.speed", 50, peer))
    fails("range", set("d.speed", 51, peer))
    fails("read_only", set("d.run", true, peer))
    fails("read_only", set("d.level", 1))
    assert(set("d.run", true) and set("d.a", true))
    function device.refuse(number) return number == 22 and 1 or number == 5 and 4 end
    m2m.spawn(tree.set, tree, "d.b", false)
    assert(set("d.c", true))
    assert.matches("server device failure", fails("refused", set("d.run", false)))
    assert.same({ { [0] = 50, [1] = 0x02e1 }, true, true }, { device.registers, device.coils[0], tree:get "d.run" })
  end)

  it("leaves out a row that it cannot use, and names its line", function()
    local map = support.file("map.csv", "name,holding,type\nlevel,0,u16\nstale,1,u16\nodd,2,quaternion\n")
    assert.same({ level = 0, stale = false }, mirrored({}, { map = map }):get "d")
    assert.matches("map.csv:3: the name 'stale' is the mirror's own; the row is left out.*map.csv:4: ", support.take_log())
  end)
end)

describe("ten Modbus devices", function()
  for _, address in ipairs { SERIAL, TCP } do
    it("share " .. address .. " evenly, and one that is off takes under a tenth of it", function()
      local line, modbus = devices.simulated(address)
      local tree, client = m2m.tree(), assert(modbus.connect(address))
      for id = 1, 10 do
        line:add(id, { delay = 0.02 })
        assert(modbus.mirror(tree, client, { path = "d" .. id, device = id, map = holding_at(0), period = 0.001 }))
      end
      local function count_polls()
        for id = 1, 10 do line[id].asked = {} end
        run_for(120)
        local total = 0
        for id = 1, 10 do total = total + #line[id].asked end
        assert(math.abs(#line[1].asked - #line[10].asked) <= 1)
        return total
      end
      local all, went_stale = count_polls(), {}
      tree:watch("", function(value, path) went_stale[#went_stale + 1] = value == true and path or nil end)
      line[4].is_off = true
      local rest = count_polls()
      assert(rest >= 0.9 * all, rest / all)
      assert.same({ "d4.stale" }, went_stale)
      line[4].is_off = false
      run_for(14)
      assert.is_false(tree:get "d4.stale")
      local asked_at = m2m.now()
      assert(await(tree.set, tree, "d7.r0", 1))
      assert(m2m.now() - asked_at < 0.06)
    end)
  end

  local function one_off()
    local line, modbus = devices.simulated(SERIAL)
    local tree, client = m2m.tree(), assert(modbus.connect(SERIAL))
    for id = 1, 2 do
      line:add(id, { is_off = id == 2 })
      assert(modbus.mirror(tree, client, { path = "d" .. id, device = id, map = holding_at(0, 1) }))
    end
    run_for(4)
    return tree, line
  end

  it("take a write as soon as one that was off is back", function()
    local tree, line = one_off()
    line[2].is_off = false
    assert(await(tree.set, tree, "d2.r0", 7))
    run_for(0.1)
    assert.same({ r0 = 7, r1 = 1, stale = false }, tree:get "d2")
  end)

  it("lose under a tenth of the line to one that is off, however often it is written", function()
    local tree, line = one_off()
    line.log = {}
    local writer = m2m.spawn(function()
      while not tree:set("d2.r0", 7) do m2m.sleep(0.5) end
    end)
    run_for(300)
    writer:cancel()
    local timeouts = 0
    for _, request in ipairs(line.log) do
      assert.matches("^3 ", request.record)
      if request.id == 2 then timeouts = timeouts + 1 end
    end
    assert(timeouts > 15 and timeouts < 30, timeouts)
  end)

  it("behind a gateway that answers for one that is off lose only that one", function()
    local line, modbus = devices.simulated(TCP)
    local tree, client = m2m.tree(), assert(modbus.connect(TCP))
    line.is_gateway = line:add(1)
    for id = 1, 2 do assert(modbus.mirror(tree, client, { path = "d" .. id, device = id, map = holding_at(0, 1) })) end
    run_for(5)
    assert.same({ d1 = { r0 = 0, r1 = 1, stale = false }, d2 = { stale = true } }, tree:get "")
    assert.matches("gateway target device failed to respond", fails("stale", tree:get "d2.r0"))
  end)
end)
