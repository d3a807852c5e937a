local bridges = require "spec.support.bridge"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local mosquitto = require "spec.support.mosquitto"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("m2m fleet --mqtt", function()
  local broker, listener, server, uplink, runs

  local function start(...)
    server = fleets.start {
      "--mqtt", broker.address, "--db", broker.folder .. "/fleet.db", "--listen", broker.m3da,
      env = broker.env, ...
    }
    server:await("err", "MQTT: connected")
  end

  local function set_up(options)
    broker, runs = mosquitto.start(options), {}
    broker.m3da, listener = raw.vacant_address(), broker:subscribe()
    local tree = m2m.tree { run = { command = function(args) runs[#runs + 1] = args.n end } }
    uplink = fleets.device(broker, "d", tree, { max_backoff = 0.05 })
  end

  local function command(n)
    return ('{"path": "run", "body": {"n": %d}, "key": "k%d"}'):format(n, n)
  end

  it("loses no reading, and runs each command once, through kills of the fleet", function()
    set_up()
    for round = 0, 4 do
      start()
      for n = 1, 400 do assert(uplink:push("meter", { n = round * 400 + n })) end
      local lines = {}
      for n = 1, 20 do lines[n] = command(round * 21 + n) end
      broker:publish_lines("m2m/devices/d/command", lines)
      listener:expect("/values/", { value = round * 400 + 1 })
      server:stop "sigkill"
      assert.equal("offline", listener:await("^m2m/status$", 2 * round + 2)[2 * round + 2])
      broker:publish("m2m/devices/d/command", command(round * 21 + 21))
    end
    start()
    listener:expect("/values/", { value = 2000 })
    listener:expect("/outcome$", { key = "k105", state = "done" })
    assert.same(support.range(1, 2000), bridges.values(listener:payloads "/values/"))
    assert.same(support.range(1, 105), runs)
    assert.same({}, listener:received "^m2m/notices")
  end)

  it("repeats nothing after a clean stop, with TLS and a password from the environment", function()
    set_up { tls = "IP:127.0.0.1", password = "s3cret" }
    broker.env = { M2M_MQTT_PASSWORD = "s3cret" }
    for n = 1, 2 do
      start("--mqtt-user", "fleet", "--mqtt-ca", broker.ca)
      assert(uplink:push("meter", { n = n }))
      listener:expect("/values/", { value = n })
      -- The answer to this shows that the acknowledgement before it has been read.
      broker:publish("m2m/devices/d/command", "bad")
      listener:await("/outcome$", n)
      local status, _, err = server:stop()
      assert.equal(0, status)
      assert.not_matches("s3cret", err)
    end
    assert.equal(2, #listener:received "/values/")
  end)

  it("outlives the SIGPIPE of a write to a broker that has gone", function()
    server = fleets.start { "--mqtt", (raw.vacant_address():gsub("tcp", "mqtts")) }
    server:await("err", "connection refused")
    assert(require("luv").kill(server.pid, "sigpipe"))
    assert.equal(0, (server:stop()))
  end)

  it("names the package of a library that cannot be loaded", function()
    for library, package in pairs { ["libmosquitto.so.1"] = "libmosquitto1", ["libmicrohttpd.so.12"] = "libmicrohttpd12" } do
      local folder = support.file(library, ""):match "(.*)/"
      local status, _, err = process.start {
        process.M2M, "fleet", "--db", folder .. "/fleet.db", "--listen", "tcp://127.0.0.1:0", "--http", "127.0.0.1:0",
        "--mqtt", (raw.vacant_address():gsub("tcp", "mqtt")), env = { LD_LIBRARY_PATH = folder },
      }:wait()
      assert.matches("^m2m: [^\n]*" .. library .. "[^\n]*: install the package " .. package .. "\n$", err)
      assert.equal(1, status)
    end
  end)

  it("says what is wrong with its options", function()
    local db = support.folder() .. "/fleet.db"
    for _, case in ipairs {
      { 2, "must start with mqtt:// or mqtts://", "--mqtt", "http://127.0.0.1" },
      { 2, "go in --mqtt-user", "--mqtt", "mqtt://me:s3cret@127.0.0.1" },
      { 2, "no port 0", "--mqtt", "mqtt://127.0.0.1:0" },
      { 2, "--mqtt-prefix takes a topic", "--mqtt-prefix", "a/#" },
      { 2, "--mqtt-client-id takes an id", "--mqtt-client-id", "a\tb" },
      { 2, "--mqtt-user needs --mqtt", "--mqtt-user", "me" },
      { 2, "needs --mqtt-user", "--mqtt", "mqtt://127.0.0.1:1", "--mqtt-password", "s3cret" },
      { 2, "--mqtt-ca needs mqtts://", "--mqtt", "mqtt://127.0.0.1:1", "--mqtt-ca", db },
      { 1, "ca.pem: No such file", "--mqtt", "mqtts://127.0.0.1:1", "--mqtt-ca", db .. "-ca.pem" },
      { 1, "no certificate", "--mqtt", "mqtts://127.0.0.1:1", "--mqtt-ca", support.file("ca.pem", "text") },
    } do
      local status, _, err = process.m2m("fleet", "--db", db, "--listen", "tcp://127.0.0.1:0",
        "--http", "127.0.0.1:0", table.unpack(case, 3)):wait()
      assert.matches(case[2], err, 1, true)
      assert.not_matches("s3cret", err)
      assert.equal(case[1], status)
    end
  end)
end)
