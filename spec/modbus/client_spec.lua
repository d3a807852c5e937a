local devices = require "spec.modbus.devices"
local m2m = require "m2m"
local real = require "m2m.modbus"
local support = require "spec.support"

local await, bytes, fails = devices.await, require("spec.support.data").unhex, support.fails
local SERIAL, TCP = "serial:///dev/line?baud=19200", "tcp://plc"

local function simulated(address, options)
  options = options or {}
  local line, modbus = devices.simulated(address, options.framing == "rtu")
  local client = assert(modbus.connect(address, options))
  local function read(request) return await(client.read, client, request) end
  local function write(request) return await(client.write, client, request) end
  return line, read, write, client
end

describe("a Modbus client", function()
  for name, open in pairs {
    TCP = function() return devices.on_tcp() end,
    ["RTU over TCP"] = function()
      local line, address = devices.on_tcp(true)
      return line, address, "rtu"
    end,
    ["a serial line"] = function()
      local path = support.folder() .. "/line"
      return devices.on_pty(path), "serial://" .. path .. "?baud=115200&parity=even"
    end,
  } do
    it("reads and writes each area over " .. name, function()
      local line, address, framing = open()
      local device = line:add(7, { coils = { [3] = true } })
      local client = assert(real.connect(address, { framing = framing, timeout = 5 }))
      assert.same(support.range(10, 134), client:read { device = 7, holding = 10, count = 125 })
      assert.same({ 65535 }, client:read { device = 7, input = 65535 })
      assert.same({ false, true, false }, client:read { device = 7, discrete = 2, count = 3 })
      assert.is_true(client:write { device = 7, holding = 1, values = { -2 } })
      assert.is_true(client:write { device = 7, holding = 2, values = { 1, 2 } })
      assert.is_true(client:write { device = 7, coil = 0, values = { true } })
      assert.is_true(client:write { device = 7, coil = 7, values = { 1, 0, true } })
      assert.same({ 65534, 1, 2 }, client:read { device = 7, holding = 1, count = 3 })
      assert.same({ true, false, false, true, false, false, false, true, false, true },
        client:read { device = 7, coil = 0, count = 10 })
      assert.same({ "3 10 125", "4 65535 1", "2 2 3", "6 1 65534", "16 2 2", "5 0 65280", "15 7 3", "3 1 3", "1 0 10" },
        device.asked)
      device.refuse = function() return 2 end
      local _, message, code, exception = client:read { device = 7, holding = 4, count = 2 }
      assert.same({ "exception", 2 }, { code, exception })
      assert.matches("^device 7 on .* cannot read holding registers 4 to 5: illegal data address %(exception 2%)$", message)
      device.refuse, device.answer = nil, function(_, request) return request:upper() .. "!" end
      assert.equal("ABCD!", client:request { device = 7, code = 65, data = "abcd" })
    end)
  end

  it("sends the standard's own example", function()
    local line, read = simulated(SERIAL)
    function line:on_data(request)
      assert.equal(bytes "11 03 006B 0003 7687", request)
      self.send(bytes "11 03 06 AE41 5652 4340 49AD")
    end
    assert.same({ 0xae41, 0x5652, 0x4340 }, read { device = 17, holding = 107, count = 3 })
  end)

  it("refuses misuse", function()
    local _, modbus = devices.simulated(SERIAL)
    local client = modbus.connect(SERIAL)
    for text, fn in pairs {
      ["'count' must be an integer from 1 to 125"] = function() client:read { holding = 0, count = 126 } end,
      ["give only one area"] = function() client:read { holding = 0, input = 0 } end,
      ["give an address"] = function() client:read {} end,
      ["past 65535"] = function() client:read { holding = 65535, count = 2 } end,
      ["broadcast"] = function() client:read { device = 0, holding = 0 } end,
      ["'values[2]' must be"] = function() client:write { holding = 0, values = { 1, 65536 } } end,
      ["unknown option 'input'"] = function() client:write { input = 0, values = { 1 } } end,
      ["8 bits"] = function() modbus.connect "serial:///dev/other?bits=7" end,
    } do
      support.raises(text, fn)
    end
  end)

  it("opens with its peer away, and connects once that is there and again after it closes", function()
    local line, read = simulated(TCP)
    line:add(1)
    assert.same({ 4 }, read { holding = 4 })
    line.stream:close()
    assert.same({ 5 }, read { holding = 5 })
    assert.equal(2, line.connections)
    line.listener:close()
    line.stream:close()
    fails("refused", read { holding = 5 })
  end)

  it("gives up a connection that stays silent, or that stops in the middle of a frame", function()
    local line, read = simulated(TCP, { retries = 0 })
    local device = line:add(1, { is_off = true })
    for _ = 1, 3 do fails("timeout", read { holding = 0 }) end
    device.is_off, device.send = false, function(frame) line.send(frame:sub(1, -2)) end
    fails("timeout", read { holding = 0 })
    device.send = nil
    assert.same({ { 9 }, 3 }, { read { holding = 9 }, line.connections })
  end)

  it("says when the peer speaks RTU, or answers another question", function()
    local line, read = simulated(TCP)
    local device = line:add(1, { answer = function() return "\3\2\0\1" end })
    assert.matches("does not fit", fails("malformed", read { holding = 0, count = 2 }))
    function device.send() line.send(devices.rtu(1, "\3\2\0\1")) end
    assert.matches("try the framing 'rtu'", fails("protocol", read { holding = 0 }))
  end)

  it("sends a read again, and never a write", function()
    local line, read, write = simulated(TCP, { retries = 2 })
    local device = line:add(1, { refuse = function() return "ignore" end })
    fails("timeout", read { holding = 0 })
    fails("timeout", write { holding = 0, values = { 1 } })
    assert.same({ "3 0 1", "3 0 1", "3 0 1", "6 0 1" }, device.asked)
  end)

  it("turns to function 16 for a device that lacks 6", function()
    local line, _, write = simulated(TCP)
    local device = line:add(1, { refuse = function(number) return number == 6 and 1 end })
    assert(write { holding = 0, values = { 7 } })
    assert(write { holding = 1, values = { 8 } })
    assert.same({ "6 0 7", "16 0 1", "16 1 1" }, device.asked)
  end)

  it("puts writes first, and never sends what was cancelled or closed", function()
    local line, _, _, client = simulated(TCP)
    local device, tasks = line:add(1, { delay = 0.1 }), {}
    for i = 1, 4 do
      tasks[i] = m2m.spawn(client.read, client, { holding = i })
      support.idle()
    end
    m2m.spawn(client.write, client, { holding = 9, values = { 1 } }):cancel()
    m2m.spawn(client.write, client, { holding = 8, values = { 1 } })
    tasks[1]:cancel()
    tasks[2]:cancel()
    support.run_for(0.35)
    assert.same({ 3 }, tasks[3]:join())
    local waiting = m2m.spawn(client.write, client, { holding = 7, values = { 1 } })
    client:close()
    support.run_for(5)
    fails("closed", tasks[4]:join())
    fails("closed", waiting:join())
    assert.same({ "3 1 1", "6 8 1", "3 3 1", "3 4 1" }, device.asked)
  end)

  it("keeps RTU's silence, or a longer pause, and waits for no answer to a broadcast", function()
    for pause, least in pairs { [0] = 3.5 * 11 / 19200, [0.05] = 0.05 } do
      local line, _, write, client = simulated(SERIAL, { pause = pause })
      line:add(1)
      await(function() for i = 1, 2 do assert(client:read { holding = i }) end end)
      local gap = line.log[2].time - line.log[1].time
      assert(gap >= least - 1e-9 and gap < least + 0.002, gap)
      assert.is_true(write { device = 0, holding = 5, values = { 6 } })
      assert.same({ 0, "6 5 6" }, { line.log[3].id, line.log[3].record })
    end
  end)

  it("opens a serial line again after it is replugged", function()
    local path = support.folder() .. "/line"
    fails("not_found", real.connect("serial://" .. path))
    local line, adapter = devices.on_pty(path)
    local client = assert(real.connect("serial://" .. path, { timeout = 5 }))
    line:add(1)
    assert.same({ 1 }, client:read { holding = 1 })
    adapter:stop()
    fails("not_found", client:read { holding = 1 })
    devices.on_pty(path, line)
    assert.same({ 2 }, client:read { holding = 2 })
  end)
end)

describe("a late Modbus answer", function()
  for name, case in pairs { TCP = { TCP }, RTU = { SERIAL }, ["RTU over TCP"] = { TCP, "rtu" } } do
    for _, delay in ipairs { 1.02, 1.5, 1.95 } do
      it(("is not taken for the next one, over %s after %g s"):format(name, delay), function()
        local line, read = simulated(case[1], { retries = 0, framing = case[2] })
        local delays = { delay }
        line:add(1, { delay = function() return table.remove(delays) end })
        fails("timeout", read { holding = 100 })
        assert.same({ 200 }, read { holding = 200 })
        assert.same({ 300 }, read { holding = 300 })
      end)
    end

    it("gives right values or none, whatever is lost, late or refused, over " .. name, function()
      math.randomseed(24)
      local line, read, write = simulated(case[1], { timeout = 0.1, framing = case[2] })
      local is_hostile, answered = true, 0
      for id = 1, 2 do
        local device = line:add(id)
        function device.delay() return is_hostile and math.random(4) == 1 and math.random() * 0.5 or 0.001 end
        function device.refuse(number, address)
          if is_hostile and math.random(8) == 1 then return "ignore" end
          return address == 5 and number == 3 and 2 or nil
        end
      end
      for i = 1, 600 do
        local id, address, count = math.random(2), math.random(5), math.random(2)
        if i % 5 == 0 then
          assert(not write { device = id, holding = 50, values = { i, i } } or line[id].registers[50] == i)
        else
          local values = read { device = id, holding = address, count = count }
          if values then assert.same(address ~= 5 and support.range(address, address + count - 1), values) end
          answered = answered + (values and 1 or 0)
        end
      end
      assert(answered > 200, answered)
      is_hostile = false
      support.run_for(5)
      assert.same({ 1 }, read { holding = 1 })
      fails("exception", read { holding = 5 })
    end)
  end

  it("that never comes costs probes for ten timeouts, also of a meter that refuses probes", function()
    for _, refusal in ipairs { false, 2 } do
      local line, read = simulated(SERIAL, { retries = 0 })
      local device = line:add(1, { is_off = true, refuse = function(_, _, count) return count ~= 2 and refusal end })
      fails("timeout", read { holding = 0, count = 2 })
      device.is_off = false
      assert.same({ 0, 1 }, read { holding = 0, count = 2 })
      support.run_for(9)
      for _ = 1, 2 do assert.same({ 0, 1 }, read { holding = 0, count = 2 }) end
      assert.same({ "3 0 1", "3 0 2", "3 0 1", "3 0 2", "3 0 2" }, device.asked)
    end
  end)

  it("that never comes does not cut off a meter that ignores odd counts", function()
    local line, read = simulated(SERIAL)
    local device = line:add(1, { is_off = true, refuse = function(_, _, count) return count % 2 == 1 and "ignore" end })
    fails("timeout", read { holding = 0, count = 2 })
    device.is_off = false
    assert.same({ 0, 1 }, read { holding = 0, count = 2 })
  end)

  it("that is an exception is not taken for the next request's", function()
    local line, read = simulated(SERIAL, { retries = 0 })
    local delays = { 1.5 }
    line:add(1, { delay = function() return table.remove(delays) end, refuse = function(_, at) return at == 0 and 2 end })
    fails("timeout", read { holding = 0 })
    assert.same({ 7, 8 }, read { holding = 7, count = 2 })
  end)
end)

describe("an RS-485 adapter", function()
  local function in_pieces(line, frame)
    m2m.spawn(function()
      for at = 1, #frame, 3 do
        m2m.sleep(0.02)
        line.send(frame:sub(at, at + 2))
      end
    end)
  end

  for _, echoes in ipairs { false, true } do
    for name, send in pairs {
      ["puts any stray byte before an answer"] = function(line, frame, i) line.send(string.char(i) .. frame) end,
      ["puts one after it"] = function(line, frame, i) line.send(frame .. string.char(i)) end,
      ["hands answers over in pieces"] = in_pieces,
    } do
      it(("that %s%s gives right values"):format(echoes and "echoes and " or "", name), function()
        local line, read, write = simulated(SERIAL, { retries = 0 })
        local device = line:add(1)
        line.echoes = echoes
        for i = 0, 255, send == in_pieces and 51 or 1 do
          function device.send(frame) send(line, frame, i) end
          assert(write { holding = 9, values = { i } })
          assert.same({ 8, i }, read { holding = 8, count = 2 })
        end
      end)
    end
  end

  it("that echoes does not confirm a write to a device that is off, or that refuses", function()
    local line, _, write = simulated(SERIAL)
    line.echoes = true
    fails("timeout", write { holding = 0, values = { 1 } })
    line:add(2, { delay = 0.5, refuse = function(number) return number == 5 and 3 end })
    fails("exception", write { device = 2, coil = 0, values = { true } })
  end)

  it("that echoes a read which looks like its own answer gives the device's", function()
    local line, read = simulated(SERIAL)
    line.echoes = true
    line:add(1, { coils = { [0x304] = true }, delay = 0.2 })
    local values = assert(read { coil = 0x304, count = 24 })
    assert.same({ true, false, false }, { values[1], values[2], values[3] })
  end)

  it("needs no probe if the script says whether it echoes", function()
    local line, _, write = simulated(SERIAL, { echo = false })
    local device = line:add(1)
    assert(write { holding = 0, values = { 1 } })
    assert.same({ "6 0 1" }, device.asked)
  end)

  it("that flips any bit gives no value", function()
    local line, read = simulated(SERIAL, { retries = 0, timeout = 0.1 })
    local device = line:add(1)
    for bit = 0, 9 * 8 - 1 do
      support.run_for(31)
      function device.send(frame)
        local at = bit // 8 + 1
        line.send(frame:sub(1, at - 1) .. string.char(frame:byte(at) ~ 1 << bit % 8) .. frame:sub(at + 1))
      end
      fails("timeout", read { holding = 0, count = 2 })
    end
  end)

  it("on a slow line may take longer than the timeout for an answer that has begun", function()
    local line, read = simulated("serial:///dev/line?baud=1200", { retries = 0 })
    line:add(1, { send = function(frame) in_pieces(line, frame) end })
    assert.same(support.range(0, 124), read { holding = 0, count = 125 })
  end)

  it("that is never silent fails the request in time", function()
    local line, read = simulated("serial:///dev/line?baud=1200", { retries = 0 })
    support.idle()
    local _ <close> = m2m.every(0.01, function() line.send "noise" end)
    support.run_for(0.02)
    fails("busy", read { holding = 0 })
  end)
end)

describe("a Modbus RTU client", function()
  it("takes no answer for a later read's though it comes out of order", function()
    for late = 1.02, 1.5, 0.037 do
      local line, read, _, client = simulated(SERIAL, { retries = 0 })
      local delay = late
      line:add(1, { send = function(frame)
        m2m.after(delay, function() line.send(frame) end)
        delay = 0.03
      end })
      fails("timeout", read { holding = 100 })
      local answered = 0
      for address = 1, 20 do
        local values = read { holding = address }
        assert.equal(address, values and values[1] or address)
        answered = answered + (values and 1 or 0)
      end
      assert(answered >= 19, answered)
      client:close()
    end
  end)

  it("does not send a write that was cancelled during the read that goes before it", function()
    local line, _, _, client = simulated(SERIAL)
    local device = line:add(1, { delay = 0.5 })
    local writer = m2m.spawn(client.write, client, { holding = 3, values = { 7 } })
    support.run_for(0.1)
    writer:cancel()
    support.run_for(3)
    assert.same({ { "3 3 2" }, {} }, { device.asked, device.registers })
  end)
end)
