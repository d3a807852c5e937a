-- The whole product, as separate processes.

local bysant = require "m2m.bysant"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("the boiler example", function()
  it("serves, reports, obeys and shares, with peers that were down when it started", function()
    local m3da_address, mmp_address = raw.vacant_address(), raw.vacant_address()
    local probe = assert(marathon.serve(m2m.tree(), { listen = "udp://127.0.0.1:0" }))
    probe:close()
    -- Only the ports and the period differ from the example.
    local source = io.lines("examples/boiler.lua", "a")():gsub("every%(10,", "every(0.05,")
      :gsub("%a+://127.0.0.1:(%d+)", { ["8384"] = probe.address, ["44900"] = m3da_address, ["4096"] = mmp_address })
    local agent = process.m2m("run", support.file("boiler.lua", source))
    agent:await("err", "mmp: cannot connect")

    local panel = raw.udp()
    assert.equal("{1.1:A:1:2:0}", panel:ask("{1.1:R:1:2:101:72.5}", probe.address))
    assert.matches("^{1.1:A:2:1:0:St:B%-17:0:Si:[56]%d[.%d]*}$", panel:ask("{1.1:R:2:1:1:100}", probe.address))

    process.m2m("mmp", "broker", "--listen", mmp_address)
    agent:await("err", "mmp: joined")
    local screen, host = raw.connect(mmp_address), require("luv").os_gethostname()
    screen:send_packet "1 1 |1|h|screen|"
    screen:take_packet()
    screen:send_packet(("5 1 1|1|%s|boiler|get|boiler.setpoint|"):format(host))
    assert.matches("|boiler|value|boiler.setpoint|72.5|$", screen:take_packet())

    local report
    local server = assert(m3da.listen(m3da_address, { on_message = function(message) report = message end }))
    assert.is_true(server:send("boiler-17", "boiler.purge", { seconds = 4 }):wait(10))
    support.eventually(function() return report end)
    assert.near(60, report.body.temperature, 5)
    assert.equal(0, agent:stop())
    assert.matches("INFO  purging for 4 s", agent.err)
  end)

  it("neither wakes nor writes between its own timers", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    local broker = assert(require("m2m.mmp").broker { listen = "tcp://127.0.0.1:0" })
    local source = io.lines("examples/boiler.lua", "a")():gsub("every%(10,", "every(3600,")
      :gsub("%a+://127.0.0.1:(%d+)", { ["8384"] = "udp://127.0.0.1:0", ["44900"] = server.address, ["4096"] = broker.address })
    local agent = process.m2m("run", support.file("boiler.lua", source))
    local function activity()
      local function read(name) return io.lines(("/proc/%d/%s"):format(agent.pid, name), "a")() end
      return read "status":match "\nvoluntary_ctxt_switches:%s*%d+" .. read "io":match "syscw: %d+"
    end
    local screen = assert(require("m2m.mmp").connect(broker.address, { name = "screen" }))
    support.eventually(function() return screen:query { name = "boiler" } end)
    support.eventually(function()
      local before = activity()
      m2m.sleep(1.5)
      return activity() == before
    end)
    assert.equal(0, agent:stop())
  end)
end)

describe("exact values", function()
  local NUMBERS = { "9007199254740993", "9223372036854775807", "-9223372036854775808", "0.30000000000000004", "1.0" }

  local function value_of(text)
    return text == NUMBERS[3] and math.mininteger or tonumber(text)
  end

  it("go through the codec, the outbox and JSON, and so do shapes", function()
    local where, numbers = raw.vacant_address(), {}
    for i, text in ipairs(NUMBERS) do numbers[i] = value_of(text) end
    local uplink = assert(m3da.uplink(m2m.tree(), { server = where, id = "d" }))
    assert(uplink:push("p", {
      timestamp = 1, numbers = numbers, list = {}, map = bysant.map(), null = m2m.null, holed = { 1, m2m.null, 3 },
    }))
    uplink:close()
    local server = process.m2m("m3da", "serve", "--listen", where)
    assert(assert(m3da.uplink(m2m.tree(), { server = where, id = "d", max_backoff = 0.1 })):flush(10))
    assert.equal('"holed":[1,null,3],"list":[],"map":{},"null":null,"numbers":[' .. table.concat(NUMBERS, ",") .. "]",
      server:await("out", '"body":{(.*),"timestamp":1}}\n'))
  end)

  it("go through MarathonTP's command line", function()
    for _, text in ipairs(NUMBERS) do
      local tree = m2m.tree { x = { type = text:find "%." and "f64" or "i64", writable = true } }
      local where = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "x" } })).address
      assert.equal(0, process.m2m("marathon", "write", where, "100=" .. text):wait())
      assert.equal(value_of(text), tree:get "x")
      assert.equal("100\t" .. text .. "\n", select(2, process.m2m("marathon", "read", where, "100"):wait()))
    end
  end)

  it("are the same bytes after the host switches to a decimal-comma locale", function()
    local locales = support.folder()
    assert.equal(0, process.start {
      "localedef", "-i", "fr_FR", "-f", "ISO-8859-1", locales .. "/fr_FR", env = { LD_PRELOAD = false },
    }:wait(60))
    local status, out, err = process.lua([[
      local m2m, marathon, mmp = require "m2m", require "m2m.marathon", require "m2m.mmp"
      local tree = m2m.tree { x = { type = "f32", writable = true }, y = { get = function() return 0.1 + 0.2 end } }
      local server = marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "x", [101] = "y" } })
      local broker = mmp.broker { listen = "tcp://127.0.0.1:0" }
      local bus = mmp.connect(broker.address, { name = "a" })
      mmp.expose(tree, bus)
      bus:on("value", function(_, text) print(text) end)
      assert(os.setlocale "fr_FR" and tostring(1.5) == "1,5")
      local posix = require "m2m.sys.posix"
      local send = posix.udp_send
      function posix.udp_send(socket, list, size)
        print(list[1])
        return send(socket, list, size)
      end
      local client = marathon.connect(server.address, { crc = false })
      assert(client:write { [100] = 84.83 } and client:read { 100, 101 }[100] == 84.83)
      assert(bus:send("a", "set", "x", 2.5) and bus:send("a", "get", ""))
      print(require("m2m.json").encode { v = 1.5 }, require("m2m.base.text").hex(require("m2m.bysant").encode(1.5)))
    ]], { LOCPATH = locales, LSAN_OPTIONS = "detect_leaks=0" }):wait()
    assert.same({ 0, "" }, { status, err })
    assert.matches(":100:84.83}.*:Si:84.83:0:Do:0.30000000000000004}\n2.5\n0.30000000000000004\n"
      .. '{"v":1.5}\tFE3FC00000\n$', out)
  end)
end)
