-- Broadcasts are made only inside network namespaces of the test's own.

local m2m = require "m2m"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("discovery at one address", function()
  it("sends both forms, lists the device once, and says when its security mode is undefined", function()
    local device = raw.udp()
    local finding = m2m.spawn(marathon.discover, { address = device.address })
    local forms = {}
    for _ = 1, 2 do
      local bytes, from = device:receive()
      local request, has_crc = marathon.decode(bytes)
      assert.same({ "1.1", 3, { "2", "3" } }, { request.version, request.command, request.fields })
      forms[has_crc] = true
      device:send("{1.1:A:0:3:0:St:76be3439-414b-4646-808d-af457aa6ddd6:0:By:2}", from)
    end
    assert.same({ [true] = true, [false] = true }, forms)
    assert.same({ { address = device.address, identifier = "76be3439-414b-4646-808d-af457aa6ddd6", security = 2, crc = false } },
      finding:join())
    assert.matches("security mode 2, which is undefined", support.take_log())
  end)
end)

describe("discovery by broadcast", function()
  -- The host has two interfaces. The device is behind the second, and has two addresses there.
  -- `ip` leaks, so it must not inherit a preloaded sanitizer.
  local NETWORK = [[
    PATH=$PATH:/usr/sbin
    ip() { env -u LD_PRELOAD ip "$@"; }
    unshare --net "$1" run "$2" >"$4" & device=$!
    trap 'kill $device' EXIT
    until [ -s "$4" ]; do kill -0 $device; sleep 0.01; done
    ip link set lo up
    ip link add first type veth peer name nobody
    ip link add second type veth peer name wire netns $device
    ip address add 10.1.0.1/24 dev first
    ip address add 10.2.0.1/24 dev second
    for name in first nobody second; do ip link set $name up; done
    env -u LD_PRELOAD nsenter -t $device -n sh -ec 'ip address add 10.2.0.2/24 dev wire
      ip address add 10.2.0.3/24 dev wire; ip link set wire up'
    until ip link show second | grep -q 'state UP'; do sleep 0.01; done
    lua5.4 "$3"
    "$1" marathon discover --timeout 0.3]]

  local DEVICE = [[
    assert(require("m2m.marathon").serve(require("m2m").tree(), { listen = "udp://0.0.0.0", identifier = "far" }))
    print "up"]]

  local HOST = [[
    local m2m, marathon, clock = require "m2m", require "m2m.marathon", require "m2m.loop.clock"
    local real_now, offset = clock.now, 0
    function clock.now() return real_now() + offset end
    local function list(options)
      for _, device in ipairs(assert(marathon.discover(options))) do print(device.identifier, device.address) end
    end
    list { timeout = 0.3 }
    local near = assert(marathon.serve(m2m.tree(), { listen = "udp://0.0.0.0:9000", identifier = "near" }))
    local second_round = m2m.spawn(function() print(#marathon.discover { port = 9000, timeout = 0.3 }) end)
    m2m.sleep(0.1)
    print("asked so far", marathon.connect("udp://127.0.0.1:9000", { crc = false }):read { 11 }[11])
    offset = 5
    m2m.sleep(0)
    assert(second_round:join())
    offset = 10
    list { address = "udp://10.2.0.255", timeout = 0.3 }
    print(assert(marathon.connect("udp://10.2.0.3", { retries = 0 }):read { 2 })[2])]]

  it("finds a device on the second interface once, at most once in 5 s", function()
    if process.start { "unshare", "--map-root-user", "--net", "true" }:wait() ~= 0 then
      return pending "this user may not make network namespaces"
    end
    local status, out, err = process.start {
      "unshare", "--map-root-user", "--net", "sh", "-ec", NETWORK, "sh", process.M2M,
      support.file("device.lua", DEVICE), support.file("host.lua", HOST), support.file("ready", ""),
    }:wait()
    assert.same({ 0, "" }, { status, err })
    assert.equal("far\tudp://10.2.0.2:8384\nasked so far\t1\n1\nfar\tudp://10.2.0.2:8384\nfar\n"
      .. "udp://10.2.0.2:8384\tfar\tno security\n", out)
  end)
end)
