local devices = require "spec.modbus.devices"
local m2m = require "m2m"
local modbus = require "m2m.modbus"
local pty = require "spec.support.pty"
local raw = require "spec.support.raw"
local support = require "spec.support"
local text = require "m2m.base.text"

local bytes, rtu = require("spec.support.data").unhex, devices.rtu
local ANY = "tcp://127.0.0.1:0"

local function spaced(pdu)
  return (text.hex(pdu):gsub("..", " %0"):sub(2))
end

local function take_tcp(stream)
  return stream:take(function(buffer)
    local size = #buffer >= 6 and 6 + string.unpack(">I2", buffer, 5)
    if size and #buffer >= size then return buffer:sub(1, size), size + 1 end
  end)
end

--- Returns a function that checks the answer to a request, both in hexadecimal.
local function served(tree, map, options)
  options = options or {}
  options.listen, options.map = ANY, map
  local server = assert(modbus.serve(tree, options))
  local stream = raw.connect(server.address)
  return function(request, answer, id)
    stream:send(devices.tcp(0x1234, id or 1, bytes(request)))
    assert.equal(spaced(devices.tcp(0x1234, id or 1, bytes(answer))), spaced(take_tcp(stream)), request)
  end, server, stream
end

describe("modbus.serve", function()
  it("gives each area, with types, scales and orders, and follows the tree", function()
    local tree = m2m.tree { level = 23.1, total = 0x12345678, on = true, count = 2, name = "p1", flow = 230.1 }
    local ask = served(tree, {
      level = { input = 0, scale = 0.1 }, total = { input = 1, type = "u32", order = "cdab" },
      flow = { input = 4, type = "f32" }, name = { holding = 10, type = "string", length = 2 },
      on = { coil = 8 }, count = { discrete = 0 },
    })
    ask("04 0000 0006", "04 0c 00e7 5678 1234 0000 4366 199a")
    ask("04 0002 0001", "04 02 1234")
    ask("03 000a 0002", "03 04 7031 0000")
    ask("01 0008 0001", "01 01 01")
    ask("02 0000 0001", "02 01 01")
    assert(tree:set("level", 0.26) and tree:set("on", false))
    ask("04 0000 0001", "04 02 0003")
    ask("01 0008 0001", "01 01 00")
  end)

  it("refuses what the standard has it refuse", function()
    local tree = m2m.tree { x = { value = 1, writable = true }, y = { value = 2, writable = true }, c = true }
    local ask = served(tree, { x = { holding = 1 }, y = { holding = 65534, type = "u32" }, c = { coil = 0 } }, { device = 9 })
    for request, answer in pairs {
      ["03 0000 0002"] = "83 02", ["03 0001 0002"] = "83 02", ["04 0001 0001"] = "84 02", ["03 ffff 0002"] = "83 02",
      ["03 0001 0000"] = "83 03", ["03 0001 007e"] = "83 03", ["01 0000 07d1"] = "81 03", ["03 0001"] = "83 03",
      ["2b 0e 01 00"] = "ab 01", ["05 0000 1234"] = "85 03", ["06 0002 0001"] = "86 02", ["06 fffe 0001"] = "86 02",
      ["10 0001 0001 04 0000 0000"] = "90 03", ["10 0001 0000 00"] = "90 03", ["10"] = "90 03", ["06 00"] = "86 03",
      ["0f 0000 0009 01 ff"] = "8f 03", ["16 0003 0000 0000"] = "96 02", ["16 0001"] = "96 03",
    } do
      ask(request, answer, 9)
    end
    for _, id in ipairs { 0, 255 } do ask("03 0001 0001", "03 02 0001", id) end
    ask("03 0001 0001", "83 0b", 1)
    assert.same({ x = 1, y = 2, c = true }, tree:get "")
  end)

  it("writes with the tree's rights, ranges and validators, and all of a request or none", function()
    local callers = {}
    local tree = m2m.tree {
      ["set.start"] = { value = 20.0, writable = true, max = 100 }, ["set.stop"] = { value = 80.0, writable = true },
      locked = 1, secret = { value = 1, writable = "authenticated" }, barred = { value = 1, writable = true },
      run = { value = false, writable = true, set = function(_, caller) callers[#callers + 1] = caller end },
      mode = { value = 0, writable = true }, broken = { value = 0, writable = true, set = function() error "oops" end },
    }
    tree:validate("set", function(set) if set.start >= set.stop then return nil, "start must be below stop" end end)
    local ask = served(tree, {
      ["set.start"] = { holding = 0, scale = 0.1 }, ["set.stop"] = { holding = 1, scale = 0.1, max = 99 },
      locked = { holding = 2 }, secret = { holding = 3 }, barred = { holding = 4, writable = false },
      run = { holding = 5 }, broken = { holding = 6 }, mode = { coil = 0 },
    })
    ask("10 0000 0002 04 0385 03b6", "10 0000 0002")
    ask("06 0000 03e9", "86 03")
    ask("06 0001 03e8", "86 03")
    ask("06 0001 0001", "86 03")
    ask("10 0000 0003 06 0001 0002 0003", "90 02")
    for _, address in ipairs { "0002", "0003", "0004" } do ask("06" .. address .. "0007", "86 02") end
    ask("06 0005 0002", "86 03")
    ask("06 0005 0001", "06 0005 0001")
    ask("0f 0000 0001 01 01", "0f 0000 0001")
    ask("06 0006 0001", "86 04")
    assert.same({ set = { start = 90.1, stop = 95.0 }, locked = 1, secret = 1, barred = 1, run = true, mode = 1, broken = 0 },
      tree:get "")
    assert.same({ "modbus", false, 1 }, { callers[1].protocol, callers[1].authenticated, #callers })
    assert.matches("start must be below stop.*oops", support.take_log())
  end)

  it("packs bits into a register, and masks them", function()
    local tree = m2m.tree { a = { value = true, writable = true }, b = { value = false, writable = true }, fault = true }
    local ask = served(tree, { a = { holding = 0, bit = 0 }, b = { holding = 0, bit = 1 }, fault = { holding = 0, bit = 15 } })
    ask("03 0000 0001", "03 02 8001")
    ask("16 0000 fffd 0002", "16 0000 fffd 0002")
    ask("03 0000 0001", "03 02 8003")
    ask("06 0000 0000", "86 02")
    ask("06 0000 8002", "06 0000 8002")
    assert.same({ a = false, b = true, fault = true }, tree:get "")
  end)

  it("never gives a value that is missing, or that its registers cannot hold", function()
    local tree = m2m.tree { x = 1, none = { type = "i32" }, dead = { type = "f64", get = function() return nil, "off" end } }
    local ask = served(tree, { x = { input = 0 }, none = { input = 1 }, dead = { input = 2 } })
    ask("04 0000 0002", "84 04")
    ask("04 0002 0001", "84 04")
    tree:set("x", 65536)
    ask("04 0000 0001", "84 04")
    assert.matches("x is a Modbus u16, which cannot hold 65536", support.take_log())
  end)

  it("answers in order while a handler waits, also after the master has stopped sending", function()
    local tree = m2m.tree { x = 7, slow = { type = "u16", get = function() m2m.sleep(0.01) return 9 end } }
    tree:mount("far", { get = function() return 0x10002 end })
    local _, _, stream = served(tree, { x = { input = 0 }, slow = { input = 1 }, ["far.y"] = { input = 3, type = "u32" } })
    local frames = {}
    for i, request in ipairs { "04 0000 0004", "04 0000 0001", "04 0001 0001" } do
      frames[i] = devices.tcp(i, 1, bytes(request))
    end
    stream:send(table.concat(frames))
    stream.handle:shutdown()
    for i, answer in ipairs { "04 08 0007 0009 0000 0001", "04 02 0007", "04 02 0009" } do
      assert.equal(devices.tcp(i, 1, bytes(answer)), take_tcp(stream))
    end
    stream:await_end()
  end)

  it("closes a connection that is not Modbus, that leaves a frame unfinished, or that is the most idle of too many", function()
    support.freeze()
    local ask, server, first = served(m2m.tree { x = 1 }, { x = { input = 0 } }, { max_connections = 3 })
    local web, slow = raw.connect(server.address), raw.connect(server.address)
    web:send "GET / HTTP/1.1\r\n\r\n"
    web:await_end()
    slow:send "\0\1\0\0\0\6\1"
    support.run_for(31)
    slow:await_end()
    local idle = raw.connect(server.address)
    support.run_for(1)
    ask("04 0000 0001", "04 02 0001")
    for _ = 1, 2 do raw.connect(server.address) end
    idle:await_end()
    assert.is_nil(first.ended)
  end)

  it("names what is wrong with a map", function()
    local tree = m2m.tree { Voltage = 1, y = 2, name = "x", go = { command = print } }
    for message, map in pairs {
      ["'z' is not in the tree"] = { z = { input = 0 } }, ["'go' is not a variable"] = { go = { coil = 0 } },
      ["cannot be served as u16"] = { name = { input = 0 } },
      ["'y' overlaps 'Voltage'"] = { Voltage = { input = 0, type = "u32" }, y = { input = 1 } },
    } do
      support.raises(message, function() modbus.serve(tree, { listen = ANY, map = map }) end)
    end
    served(tree, support.file("map.csv", "name,register\nVoltage,30001\nz,30002\n"))("04 0000 0001", "04 02 0001")
    assert.matches("map.csv:3: 'z' is not in the tree; the row is left out", support.take_log())
  end)
end)

describe("modbus.serve over RTU", function()
  local READ, ANSWER = rtu(5, bytes "03 0000 0001"), rtu(5, bytes "03 02 002a")
  local WRITE = rtu(5, bytes "06 0000 0007")

  local function on_line(handler)
    support.freeze()
    local line, simulated = devices.simulated "serial:///dev/line"
    local writes = {}
    local tree = m2m.tree { x = { value = 42, writable = true, set = function(value)
      writes[#writes + 1] = value
      if handler then handler() end
    end } }
    function line:on_data(data)
      if self.echoes then self.send(data) end
      self.input = self.input .. data
    end
    assert(simulated.serve(tree, { listen = "serial:///dev/line", device = 5, map = { x = { holding = 0 } } }))
    support.idle()
    return function(data, seconds)
      line.input = ""
      line.send(data)
      support.run_for(seconds or 0.1)
      return line.input
    end, writes, line
  end

  it("answers the next request that is its own, whether the other devices answer or not", function()
    local hear = on_line()
    local other, its_answer = rtu(6, bytes "03 0000 0004"), rtu(6, "\3\8" .. READ)
    assert.equal("", hear(other, 0.005))
    assert.equal(ANSWER, hear(READ, 0.006))
    assert.equal("", hear(other, 0.005) .. hear(its_answer:sub(1, -3), 0.02) .. hear(its_answer:sub(-2)))
    assert.equal(ANSWER, hear(other .. its_answer .. rtu(6, "\x83\2") .. READ, 0.006))
    assert.equal(ANSWER, hear(rtu(6, bytes "2b 0e 01 00") .. READ))
    assert.equal(rtu(5, "\xab\1"), hear(rtu(5, bytes "2b 0e 01 00")))
  end)

  it("finds a request after any stray byte or part of a frame, and in pieces, but not with a bit flipped", function()
    local hear, writes = on_line()
    for byte = 0, 255 do assert.equal(ANSWER, hear(string.char(byte) .. READ)) end
    local long = rtu(6, bytes "10 0000 0040 80" .. ("\0"):rep(128))
    for size = 1, 20 do assert.equal(ANSWER, hear(long:sub(1, size), 0.005) .. hear(READ)) end
    for at = 1, #READ - 1 do assert.equal(ANSWER, hear(READ:sub(1, at), 0.02) .. hear(READ:sub(at + 1))) end
    for bit = 0, 63 do
      local at = bit // 8 + 1
      assert.equal("", hear(WRITE:sub(1, at - 1) .. string.char(WRITE:byte(at) ~ 1 << bit % 8) .. WRITE:sub(at + 1)))
    end
    assert.same({}, writes)
  end)

  it("keeps the silence, and says nothing to a broadcast or once the master has moved on", function()
    local hear, writes = on_line(function() m2m.sleep(0.5) end)
    assert.equal("", hear(READ, 0.0039))
    assert.equal(ANSWER, hear "")
    assert.equal("", hear(rtu(0, bytes "06 0000 0003"), 1))
    assert.equal("", hear(WRITE, 0.3) .. hear(rtu(6, bytes "03 0000 0001"), 1))
    assert.same({ 3, 7 }, writes)
  end)

  it("does not take its own echo for a request, nor a repeated write for an echo", function()
    for _, echoes in ipairs { true, false } do
      local hear, writes, line = on_line()
      line.echoes = echoes
      assert.equal(WRITE .. WRITE, hear(WRITE) .. hear(WRITE))
      hear(READ, 0.01)
      assert.equal(WRITE .. WRITE, hear(WRITE, 0.01) .. hear(WRITE, 0.01))
      assert.equal(4, #writes)
    end
  end)

  it("carries out a write once though noise has damaged its first echo", function()
    local hear, writes, line = on_line()
    assert.equal(ANSWER, hear(READ, 0.01))
    hear("\0" .. ANSWER:sub(2))
    line.echoes = true
    assert.same({ WRITE, { 7 } }, { hear(WRITE, 0.5), writes })
  end)

  it("carries out a write once though it was too busy to read the echo in time", function()
    local path, writes = support.folder() .. "/line", 0
    local far = pty.plug(path)
    local tree = m2m.tree { x = { value = 0, writable = true, set = function() writes = writes + 1 end } }
    assert(modbus.serve(tree, { listen = "serial://" .. path .. "?baud=115200", device = 5, map = { x = { holding = 0 } } }))
    local heard = ""
    function far:on_bytes(data)
      heard = heard .. data
      self:send(data)
      if heard == WRITE then require("luv").sleep(80) end
    end
    far:send(WRITE)
    support.eventually(function() return heard:find(WRITE, 1, true) end)
    m2m.sleep(0.1)
    assert.equal(1, writes)
  end)

  for _, framing in ipairs { "tcp", "rtu" } do
    it("lets timers run while a master floods it over " .. framing, function()
      local writes, at_timer = 0, nil
      local tree = m2m.tree { x = { value = 0, writable = true, set = function()
        writes = writes + 1
        if writes == 1 then m2m.after(0, function() at_timer = writes end) end
      end } }
      local server = assert(modbus.serve(tree, { listen = ANY, framing = framing, device = 5, map = { x = { holding = 0 } } }))
      local frame = framing == "rtu" and WRITE or devices.tcp(1, 5, bytes "06 0000 0007")
      local stream = raw.connect(server.address)
      stream:send(frame:rep(2000))
      support.eventually(function() return #stream.buffer == 2000 * #frame end)
      assert(at_timer <= 512, at_timer)
    end)
  end

  it("serves a converter, and a line that is replugged", function()
    local path = support.folder() .. "/line"
    local far, adapter = pty.plug(path)
    local server = assert(modbus.serve(m2m.tree { x = 42 }, {
      listen = { ANY, "serial://" .. path }, framing = "rtu", device = 5, map = { x = { holding = 0 } },
    }))
    local function answers(stream)
      stream:send(READ)
      return pcall(support.eventually, function() return stream.buffer:find(ANSWER, 1, true) end, 0.3)
    end
    support.eventually(function() return answers(raw.connect(server.address)) and answers(far) end)
    adapter:stop()
    far = pty.plug(path)
    support.eventually(function() return answers(far) end)
    assert.matches("will open it again.*is back", support.take_log())
  end)
end)
