-- MarathonTP and MMP between a release and this checkout.

local releases = require "spec.support.releases"
local support = require "spec.support"

local MARATHON_SERVER = [[
  local m2m, marathon = require "m2m", require "m2m.marathon"
  local function entry(name, type, value) return { name = name, type = type, value = value, writable = true } end
  local server = assert(marathon.serve(m2m.tree(), {
    listen = "udp://127.0.0.1:0", identifier = "tank", password = arg[1],
    exchange = {
      [100] = entry("on", "bool", false), [101] = entry("a", "u8", 0), [102] = entry("b", "i16", 0),
      [103] = entry("c", "u16", 0), [104] = entry("d", "i32", 0), [105] = entry("e", "i64", 0),
      [106] = entry("f", "f32", 0), [107] = entry("g", "f64", 0), [108] = entry("h", "string", ""),
      [109] = entry("i", "u8", 1), [110] = { name = "fixed", value = 7 },
    },
  }))
  print(server.address)]]

local WRITTEN = { "true", "255", "-32768", "65535", "-2147483648", "9223372036854775807", "84.83", "0.1", "é b", "2" }

local EXPOSER = [[
  local m2m, mmp = require "m2m", require "m2m.mmp"
  local tree = m2m.tree {
    setpoint = { type = "f32", value = 20.5, writable = true, max = 30 }, model = "17",
    boost = { command = function(args) print("boost " .. args.minutes) end },
  }
  mmp.expose(tree, assert(mmp.connect(arg[1], { name = "heater", host = "device", token = "secret" })))
  print "up"]]

local MOUNTER = [[
  local m2m, mmp = require "m2m", require "m2m.mmp"
  local tree = m2m.tree()
  mmp.mount(tree, "heater", assert(mmp.connect(arg[1], { name = "panel", host = "device", token = "secret" })), "heater")
  local function code(_, _, name) return name end
  print(tree:get "heater.setpoint", type(tree:get("heater").model)) -- only `describe` says that it is no number
  print(tree:set("heater.setpoint", 21), tree:get "heater.setpoint", tree:call("heater.boost", { minutes = 10 }))
  print(code(tree:set("heater.setpoint", 31)), code(tree:set("heater.model", "x")), code(tree:get "heater.none"))
  m2m.stop()]]

releases.describe_both_ways("MarathonTP", "a client of %s and a server of %s", function(client, server)
  for _, flags in ipairs { "--crc no", "--crc yes", "--protocol 1.0", "--password secret" } do
    it("write, read and refuse each type, with " .. flags, function()
      local flag, setting = flags:match "(%S+) (%S+)"
      local device = server:script(MARATHON_SERVER, flag == "--password" and setting or nil)
      local address = device:await("out", "^(%S+)\n")
      server:assert_runs(device)
      local changes, indexes, lines = {}, {}, {}
      for i, value in ipairs(WRITTEN) do
        indexes[i] = tostring(99 + i)
        changes[i], lines[i] = indexes[i] .. "=" .. value, indexes[i] .. "\t" .. value .. "\n"
      end
      client:run("marathon", "write", address, flag, setting, table.unpack(changes))
      assert.equal(1, (client:start("marathon", "write", address, flag, setting, "110=8"):wait()))
      assert.equal(table.concat(lines) .. "110\t7\n",
        client:run("marathon", "read", address, flag, setting, table.unpack(table.move({ "110" }, 1, 1, 11, indexes))))
    end)
  end

  it("find each other", function()
    local address = server:script(MARATHON_SERVER, "secret"):await("out", "^(%S+)\n")
    assert.matches(address .. "\ttank\t", client:run("marathon", "discover", address), 1, true)
  end)
end)

releases.describe_both_ways("MMP", "a client of %s and a tree of %s", function(client, exposer)
  for scheme, broker in pairs { tcp = client, unix = exposer } do
    describe(("on a broker of %s, over %s,"):format(broker.name, scheme), function()
      local address, heater

      before_each(function()
        local listen = scheme == "tcp" and "tcp://127.0.0.1:0" or "unix://" .. support.folder() .. "/bus"
        local bus = broker:start("mmp", "broker", "--listen", listen, "--token", "secret")
        address = bus:await("err", "listening on (%S+)\n")
        heater = exposer:script(EXPOSER, address)
        heater:await("out", "up\n")
        broker:assert_runs(bus)
        exposer:assert_runs(heater)
      end)

      local function mmp(action, ...)
        return client:start("mmp", action, address, "--token", "secret", ...)
      end

      it("read, write, call and refuse through a mount", function()
        local status, out, err = client:script(MOUNTER, address):wait()
        assert.same({ 0, "20.5\tstring\ntrue\t21.0\ttrue\nrefused\tread_only\tnot_found\n" }, { status, out }, err)
        assert.equal("boost 10\n", heater:await("out", "boost.*\n"))
      end)

      it("query, watch and broadcast", function()
        assert.same({ 0, "heater\tdevice\t1\n", "" }, { mmp("query", "heater"):wait() })
        local watcher = mmp("watch", "heater", "setpoint")
        watcher:await("out", "20.5\n")
        assert.equal(0, (mmp("set", "heater", "setpoint", "22.5"):wait()))
        assert.equal("setpoint\t20.5\nsetpoint\t22.5\n", watcher:await("out", ".*22.5\n"))
        assert.equal(0, (mmp("send", "@device", "call", "boost", "minutes", "5", "--broadcast"):wait()))
        assert.equal("boost 5\n", heater:await("out", "boost.*\n"))
      end)

      it("keep out a client with another token", function()
        local status, _, err = client:start("mmp", "query", address, "--token", "another"):wait()
        assert.equal(1, status)
        assert.matches("token", err)
      end)
    end)
  end
end)
