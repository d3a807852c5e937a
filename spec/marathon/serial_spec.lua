local data = require "spec.support.data"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local pty = require "spec.support.pty"
local raw = require "spec.support.raw"
local support = require "spec.support"
local uv = require "luv"

local plug = pty.plug

local function frame(kind, tns, options, ...)
  return marathon.encode({ kind = kind, tns = tns, command = 1, fields = { ... } }, options)
end

local function expect(far, bytes)
  assert.equal(bytes, far:take(function(buffer) return #buffer >= #bytes and buffer, #buffer + 1 end))
end

describe("a serial line", function()
  local path, address

  before_each(function()
    path = support.folder() .. "/tty"
    address = "serial://" .. path
  end)

  local function serve(options)
    options = options or {}
    options.listen, options.exchange = options.listen or address, { [100] = { value = 7, writable = true } }
    return assert(marathon.serve(m2m.tree(), options))
  end

  it("joins our two ends, plain, with the CRC and encrypted", function()
    pty.join(path, "pty,link=" .. path .. "2")
    support.eventually(function() return uv.fs_stat(path .. "2") end)
    for _, options in ipairs { {}, { crc = false }, { crc = true }, { password = "secret" } } do
      local _ <close> = serve { password = options.password, identifier = "id" }
      local client <close> = assert(marathon.connect(address .. "2", options))
      for value = 1, options.password and 300 or 3 do
        assert.is_true(client:write { [100] = value })
        assert.same({ [100] = value }, (client:read { 100 }))
      end
    end
    local _ <close> = serve { identifier = "id" }
    assert.equal("id", marathon.discover { address = address .. "2" }[1].identifier)
    assert.same({ 0, "100\t7\n", "" }, { process.m2m("marathon", "read", address .. "2", "100"):wait() })
  end)

  it("is raw, with the speed, stop bits, parity and flow control of its address", function()
    plug(path)
    local cases = {
      [""] = { "speed 9600", "-cstopb", "-crtscts", "-ixon", "-inpck", "-icanon", "-echo ", "-opost", "-icrnl" },
      ["?baud=115200&stop=2&parity=odd&flow=rtscts"] = { "speed 115200", " cstopb", " crtscts", " parodd", " inpck" },
      ["?bits=7&parity=even&flow=xonxoff"] = { " ixon", " ixoff", "-parodd" },
    }
    for query, flags in pairs(cases) do
      local _ <close> = serve { listen = address .. query }
      local settings = select(2, process.start { "stty", "-a", "-F", path }:wait()):gsub("\n", " ")
      for _, flag in ipairs(flags) do assert.matches(flag, settings, 1, true) end
    end
  end)

  it("takes every rate of termios", function()
    plug(path)
    local rates = require("spec.support.building").shell "echo '#include <termios.h>' | cc -dM -E -"
    local count = 0
    for baud in rates:gmatch "#define B([1-9]%d*) " do
      local _ <close> = serve { listen = address .. "?baud=" .. baud }
      assert.equal(baud .. "\n", (select(2, process.start { "stty", "-F", path, "speed" }:wait())))
      count = count + 1
    end
    assert.is_true(count >= 30)
  end)

  it("names what is wrong with its address or its device", function()
    local tree = m2m.tree()
    local mistakes = {
      ["did you mean 'baud'?"] = "?buad=9600", ["'baud' must be one of 50, "] = "?baud=9601",
      ["'parity' must be one of none, even, odd"] = "?parity=mark", ["needs a line with bits=8"] = "?flow=xonxoff",
    }
    for text, query in pairs(mistakes) do
      support.raises(text, function() marathon.serve(tree, { listen = address .. query, password = "k" }) end)
    end
    assert.matches(path, support.fails("not_found", marathon.connect(address)), 1, true)
    support.fails("not_serial", marathon.connect("serial://" .. support.file("notes", "")))
    -- A new pseudo-terminal's master stands in for an adapter whose driver ignores parity.
    assert.matches("does not take these settings", support.fails("settings", marathon.connect "serial:///dev/ptmx?parity=even"))
    assert(marathon.connect "serial:///dev/ptmx?stop=2"):close()
    plug(path)
    serve()
    support.fails("locked", marathon.serve(tree, { listen = address }))
  end)

  it("serves beside UDP, and answers each frame in its own form, a byte at a time", function()
    local far, adapter = plug(path)
    local server = serve { listen = { address, "udp://127.0.0.1:0" } }
    assert.equal("{1.1:A:1:2:0}", raw.udp():ask("{1.1:R:1:2:100:8}", server.addresses[2]))
    support.freeze()
    for byte in frame("R", 2, { crc = true }, "100"):gmatch "." do
      far:send(byte)
      far:drain_line(path, adapter)
    end
    expect(far, frame("A", 2, { crc = true }, "0", "Lo", "8"))
    far:send "{1.1:R:3:1:0}\r\n"
    expect(far, "{1.1:A:3:1:0:Bo:True}")
    far:send "{1.1:R:4:1:0}"
    far:drain_line(path, adapter)
    assert.is_true(far:is_silent())
    support.advance(0.1)
    expect(far, "{1.1:A:4:1:0:Bo:True}")
  end)

  it("drops a frame with a wrong CRC, and recovers after noise", function()
    math.randomseed(13)
    local far = plug(path)
    for _, options in ipairs { { crc = true }, { password = "k" } } do
      local _ <close> = serve { password = options.password }
      for tns = 1, 100 do
        local good = frame("R", tns, options, "100")
        far:send(good:sub(1, -3) .. "{x" .. good:sub(1, math.random(#good - 3)) .. data.random_bytes(20) .. good)
        expect(far, frame("A", tns, options, "0", "Lo", "7"))
      end
    end
    assert.matches("skipped noise", support.take_log())
  end)

  it("does not blame the password for a frame that is not encrypted", function()
    local far = plug(path)
    serve { password = "secret" }
    far:send(frame("R", 1, { crc = true }, "100") .. frame("R", 2, { password = "secret" }, "100"))
    expect(far, frame("A", 2, { password = "secret" }, "0", "Lo", "7"))
    assert.matches("damaged, clear or badly padded", support.take_log())
  end)

  it("does not take the rest of a late answer for a new one", function()
    local far, adapter = plug(path)
    local client = assert(marathon.connect(address, { crc = true, retries = 0 }))
    local function request()
      local reading = m2m.spawn(client.read, client, { 100 })
      return reading, tonumber(far:take(function(buffer) return buffer:match "^{1.1:R:(%d+):1:100}..()" end))
    end
    local first, old_tns = request()
    local stale = frame("A", old_tns, { crc = true }, "0", "In", "1")
    far:send(stale:sub(1, 12))
    far:drain_line(path, adapter)
    support.advance(3)
    support.fails("timeout", first:join())
    local second, tns = request()
    far:send(stale:sub(13) .. "\0\xff}{:noise" .. frame("A", tns, { crc = true }, "0", "In", "2"))
    assert.same({ [100] = 2 }, (second:join()))
  end)

  it("is opened again after it is unplugged mid-frame, without spinning or flooding the log", function()
    local far, adapter = plug(path)
    serve()
    far:send "{1.1:R:1:2:100:9"
    far:drain_line(path, adapter)
    adapter:stop()
    local serial, attempts = require "m2m.net.transports.serial", 0
    local open = serial.connect
    support.after_test(function() serial.connect = open end)
    function serial.connect(...)
      attempts = attempts + 1
      return open(...)
    end
    for _ = 1, 600 do support.advance(0.1) end
    assert.is_true(attempts > 20 and attempts < 70, attempts)
    assert.matches("^warn marathon: lost serial://[^\n]*$", support.take_log())
    far = plug(path)
    support.advance(2)
    far:send "}{1.1:R:2:1:100}\r\n"
    expect(far, "{1.1:A:2:1:0:Lo:7}")
    assert.matches("is back", support.take_log())
  end)

  it("does not send late what flow control held back", function()
    local far, adapter = plug(path)
    local client = assert(marathon.connect(address .. "?flow=xonxoff", { timeout = 0.02, retries = 1 }))
    far:send "\19"
    support.idle_with(adapter.pid)
    support.fails("timeout", client:write { [100] = 1 })
    -- The client opens the line again, which would discard an XON that came at that moment.
    support.freeze()
    support.idle()
    far:send "\17"
    far:drain_line(path, adapter)
    support.run_for(1)
    far:drain_line(path, adapter)
    assert.is_true(far:is_silent())
  end)

  it("fails a client's request with the cause while it is unplugged", function()
    local _, adapter = plug(path)
    local client = assert(marathon.connect(address, { timeout = 0.01, retries = 0 }))
    adapter:stop()
    assert.matches("no answer from serial://.*%(.*serial://", support.fails("timeout", client:read { 0 }))
  end)
end)
