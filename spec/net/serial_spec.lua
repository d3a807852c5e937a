-- Serial lines under m2m.net, and the RS-485 settings of every protocol.

local m2m = require "m2m"
local net = require "m2m.net"
local posix = require "m2m.sys.posix"
local process = require "spec.support.process"
local pty = require "spec.support.pty"
local support = require "spec.support"

describe("a serial line", function()
  local path, device, adapter

  before_each(function()
    path = support.folder() .. "/tty"
    device, adapter = pty.plug(path)
  end)

  it("must open at the start, and only once", function()
    support.fails("not_found", net.connect("serial://" .. path .. "9"))
    local line = assert(net.connect("serial://" .. path))
    support.fails("locked", net.connect("serial://" .. path))
    line:close()
    assert(net.connect("serial://" .. path))
  end)

  it("reopens quietly after a replug, and joins no half line to the next", function()
    local line, lines = assert(net.connect("serial://" .. path .. "?baud=19200")), {}
    device:send "one\r\ntwo\r\nhal"
    assert.equal("one", line:read_line(5))
    adapter:stop()
    support.eventually(function() return support.logged[1] end)
    support.fails("unreachable", line:write "stale")
    local _ <close> = m2m.spawn(function()
      for text in line:lines() do lines[#lines + 1] = text end
    end)
    local opens = spy.on(posix, "serial_open")
    support.run_for(60)
    opens:revert()
    assert.is_true(#opens.calls >= 30 and #opens.calls <= 65)
    device = pty.plug(path)
    support.run_for(2)
    device:send "three\n"
    support.eventually(function() return lines[2] end)
    assert(line:write "fresh")
    assert.same({ "two", "three" }, lines)
    assert.equal("fresh", device:take(function(bytes) return bytes:match "^(.....)()" end))
    assert.matches("^warn lost [^\n]*; will open it again\ninfo [^\n]* is back$", support.take_log())
  end)

  it("makes a write wait until the driver has sent it", function()
    local line, unsent = assert(net.connect("serial://" .. path)), 0
    local driver = stub(posix, "unsent", function() return unsent end)
    finally(function() driver:revert() end)
    unsent = 960
    local writer = m2m.spawn(line.write, line, "x")
    support.run_for(0.5)
    support.fails("timeout", writer:join(0))
    unsent = 0
    support.run_for(0.6)
    assert.is_true(writer:join(0))
  end)

  it("refuses RS-485 where the driver has none, for any protocol", function()
    local address = "serial://" .. path .. "?rs485="
    assert.matches("its driver has no RS%-485 mode", support.fails("settings", net.connect(address .. "on")))
    support.fails("settings", require("m2m.marathon").connect(address .. "true"))
    assert(net.connect(address .. "off"))
  end)

  it("names RS-485 settings that make no sense", function()
    for query, text in pairs {
      ["rts=low"] = "'rts' needs rs485=on", ["rs485=on&flow=rtscts"] = "'flow' cannot be rtscts",
      ["rs485=on&rts_after_ms=101"] = "'rts_after_ms' must be from 0 to 100", rs485 = "'rs485' must be one of on, off",
    } do
      support.raises(text, function() net.connect("serial://" .. path .. "?" .. query) end)
    end
  end)

  it("gives the driver its RS-485 settings, keeps the board's others, and checks what was taken", function()
    local library = support.folder() .. "/rs485.so"
    assert(os.execute("env -u LD_PRELOAD cc -shared -fPIC spec/support/rs485.c -o " .. library))
    local status, out, err = process.lua(([[
      for query in ("baud=9600 rs485=on rs485=on&rts=low&rts_before_ms=5 rs485=on&rts_after_ms=2 rs485=off"):gmatch "%%S+" do
        local line <close>, _, code = require("m2m.net").connect("serial://%s?" .. query)
        if not line then print(code) end
      end]]):format(path), { LD_PRELOAD = ("%s %s"):format(os.getenv "LD_PRELOAD" or "", library) }):wait()
    assert.same({ 0, "" }, { status, err })
    assert.equal("flags 0x23, delays 0 0\nflags 0x25, delays 5 0\n"
      .. "flags 0x25, delays 5 2\nsettings\nflags 0x24, delays 5 0\n", out)
  end)
end)
