local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local fails = support.fails

describe("a tree on the bus", function()
  local broker, app, app_client, exposure, tree, called

  local function start_app()
    app = m2m.tree {
      ["a.level"] = { type = "f32", value = 84.83, unit = "m", writable = true, max = 90 }, ["a.code"] = "007",
      ["a.text"] = { value = "5", writable = true }, ["in[1]"] = math.huge, go = { command = function(args) called = args end },
    }
    app_client = assert(mmp.connect(broker.address, { name = "app", host = "h" }))
    exposure = mmp.expose(app, app_client)
  end

  local function mount()
    return mmp.mount(tree, "app", assert(mmp.connect(broker.address, { name = "agent", host = "h" })), "app")
  end

  local function join()
    local peer = raw.connect(broker.address)
    peer:send_packet "1 1 |1|h|peer|"
    peer:take_packet()
    return peer
  end

  local function take_message(peer)
    local id, message = peer:take_packet():match "^5 1 (.-)|1|h|app|(.*)$"
    peer:send_packet("6 1 " .. id .. "|")
    return message
  end

  before_each(function()
    broker, tree = assert(mmp.broker { listen = "tcp://127.0.0.1:0" }), m2m.tree()
    start_app()
  end)

  it("is read whole after a slow handler, and not in part once the broker has given up", function()
    local is_reading, delay
    app:define("big.a", 0)
    app:define("big.b", { get = function()
      is_reading = true
      return m2m.sleep(delay) or 1
    end })
    for i = 1, 600 do app:define(("big.z[%d]"):format(i), i) end
    mount()
    local function read_in(seconds)
      is_reading, delay = false, seconds
      local reading = m2m.spawn(tree.get, tree, "app.big")
      support.eventually(function() return is_reading end)
      support.idle()
      support.advance(math.min(seconds, 10.5))
      return reading:join(5)
    end
    assert.equal(600, #read_in(8.1).z)
    fails("delivery", read_in(60))
  end)

  it("describes each leaf", function()
    local peer = join()
    peer:send_packet "5 1 q|1|h|app|describe||"
    for _, leaf in ipairs { "a.code|string|r||", "a.level|f32|rw|m|", "a.text|string|rw||", "go||call||", "in[1]|f64|r||" } do
      assert.equal("leaf|" .. leaf, take_message(peer))
    end
    assert.equal("6 1 q|", peer:take_packet())
  end)

  it("sends each change to a watcher, once, until it unwatches or leaves", function()
    local peer = join()
    local function ask(message)
      peer:send_packet("5 1 q|1|h|app|" .. message)
      return peer:take_packet()
    end
    assert.same({ "6 1 q|", "6 1 q|", "6 5 q|" }, { ask "watch|a|", ask "watch|a|", ask "watch|none|" })
    app:set("a.level", 0.1 + 0.2)
    assert.equal("value|a.level|0.3|", take_message(peer))
    assert.equal("6 1 q|", ask "unwatch|a|")
    app:set("a.level", 2)
    assert.equal("6 1 q|", ask "watch|a.level|")
    peer:close()
    app:set("a.level", 3)
    support.eventually(function() return exposure.subscribers.count == 0 end)
  end)

  it("is mounted with its types, and takes writes and calls", function()
    local mounted = mount()
    assert.same({ a = { level = 84.83, code = "007", text = "5" }, ["in"] = { math.huge } }, tree:get "app")
    assert.same({ true, true }, { tree:set("app.a.level", 5), tree:call("app.go", { "x", n = 2 }) })
    assert.same({ 5, { "x", n = 2 } }, { app:get "a.level", called })
    fails("refused", tree:set("app.a.level", 91))
    fails("type", tree:set("app.a.level", "x"))
    fails("read_only", tree:set("app.a.code", "x"))
    fails("not_found", tree:get "app.none")
    assert.matches("mmp.hex", fails("unsendable", tree:set("app.a.text", "\xfe")), 1, true)
    app_client:close()
    assert.matches("app@h", fails("delivery", tree:get "app.a.level"))
    mounted:close()
    fails("closed", tree:get "app.a.level")
  end)

  it("keeps a mount's watch through restarts of the broker and of the program", function()
    local heard = {}
    local function await(value)
      support.eventually(function() return support.advance(0.1) or heard[#heard] == value end)
    end
    mount()
    local watcher = tree:watch("app.a.level", function(value) heard[#heard + 1] = value end)
    support.eventually(function() return exposure.subscribers and exposure.subscribers.count == 1 end)
    support.idle()
    app:set("a.level", 1)
    await(1)
    tree:get "app"
    broker:close()
    app:set("a.level", 2)
    broker = assert(mmp.broker { listen = broker.address })
    await(2)
    app_client:close()
    start_app()
    support.eventually(function() return support.advance(0.5) or exposure.subscribers and exposure.subscribers.count == 1 end)
    app:set("a.level", 3)
    await(3)
    assert.same({ 1, 2 }, { heard[1], heard[2] })
    app_client:close()
    support.idle()
    start_app()
    app:set("a.level", 4) -- before the mount can have noticed the restart
    await(4)
    watcher:cancel()
    support.eventually(function() return exposure.subscribers.count == 0 end)
  end)

  it("hears of changes in a program that cannot be watched", function()
    local heard
    app_client:on("watch", nil)
    mount()
    tree:watch("app.a.level", function(value) heard = value end)
    tree:get "app"
    support.idle()
    app:set("a.level", 6)
    assert.equal(6, support.eventually(function() return support.advance(0.5) or heard end))
  end)

  describe("and watched through a mount", function()
    local heard, mounted

    local function await(value)
      support.eventually(function() return heard[#heard] == value or support.advance(0.1) end)
    end

    before_each(function()
      heard, mounted = {}, mount()
      tree:watch("app.a.text", function(value) heard[#heard + 1] = value end)
      assert(tree:set("app.a.text", "first"))
      await "first"
    end)

    it("never goes back to a value that a slow get had read", function()
      app:define("z", { type = "i32", get = function() return app:set("a.text", "second") and m2m.sleep(0.02) or 0 end })
      tree:get "app"
      support.run_for(1)
      assert.same({ "first", "second" }, heard)
    end)

    it("never goes back to a value that a slow handler gave", function()
      local level, is_slow = 1, false
      app:define("z", { type = "i32", set = function(value) level = value end, get = function()
        local sampled = level
        if is_slow then m2m.sleep(app:set("z", 2) and 0.02) end
        return sampled
      end })
      tree:watch("app.z", function(value) heard[#heard + 1] = value end)
      assert(tree:set("app.a.text", "first")) -- waits for the watch to start
      is_slow = true
      tree:get "app.z"
      assert.same({ "first", 2 }, heard)
    end)

    it("never goes back to a value that one get read before another", function()
      local level, is_slow = 1, false
      app:define("y", { get = function() return level end })
      app:define("z", { get = function()
        if is_slow then level, is_slow = 2, false end
        return level == 2 and tree:get "app.y" or 0
      end })
      tree:watch("app.y", function(value) heard[#heard + 1] = value end)
      assert(tree:set("app.a.text", "first"))
      is_slow = true
      tree:get "app"
      assert.same({ "first", 2 }, heard)
    end)

    it("never goes back to a value that came in a table", function()
      local notify
      app:mount("m", { get = function() return { 0, 0 } end, watch = function(_, fn) notify = fn end })
      tree:watch("app.m", function(value, path) heard[path] = value end)
      assert(tree:set("app.a.text", "first"))
      notify("", { 1, 1 })
      notify("[2]", 2)
      support.eventually(function() return heard["app.m[1]"] end)
      tree:get "app.a.code"
      support.run_for(1)
      assert.equal(2, heard["app.m[2]"])
    end)

    it("catches up on a value that did not get through", function()
      function app_client.send() return nil, "busy", "busy" end
      app:set("a.text", "missed")
      support.idle()
      app_client.send = nil
      await "missed"
    end)

    it("keeps its types after a failed delivery, and learns those of a program that has changed", function()
      tree:get "app"
      app_client:close()
      fails("delivery", tree:get "app.a.text")
      start_app()
      await "5"
      tree:get "app"
      exposure:close()
      exposure = mmp.expose(m2m.tree { ["a.code"] = { value = 1, writable = true } }, app_client)
      support.advance(10)
      assert.same({ true, 2 }, { tree:set("app.a.code", 2), tree:get "app.a.code" })
    end)

    it("ends its watches when it is closed", function()
      assert.equal(1, exposure.subscribers.count)
      mounted:close()
      support.eventually(function() return exposure.subscribers.count == 0 end)
    end)
  end)

  it("serves a watcher whose name starts with NUL, and skips a mount's keys that make no path", function()
    local notify
    app:mount("m", { get = function() return 0 end, watch = function(_, fn) notify = fn end })
    local peer = raw.connect(broker.address)
    peer:send_packet "1 1 |1|h|\0x|"
    peer:take_packet()
    peer:send_packet "5 1 q|1|h|app|watch|m|"
    assert.equal("6 1 q|", peer:take_packet())
    notify("@sys.x", 1)
    notify("x", 2)
    assert.equal("value|m.x|2|", take_message(peer))
    assert.matches("^warn [^\n]*'m.@sys.x', which is not a path$", support.take_log())
  end)

  it("sends what it can of a mount's table that holds itself, or has keys of any kind", function()
    local knot = { x = 1, [0.5] = 2, [true] = 3 }
    knot.left, knot.right = knot, knot
    app:mount("m", { get = function() return knot end })
    mount()
    assert.same({ x = 1 }, tree:get "app.m")
  end)

  it("may mount a program that mounts it, and is not shown its own leaves", function()
    local client, heard = assert(mmp.connect(broker.address, { name = "agent", host = "h" })), {}
    tree:define("own", 1)
    mmp.expose(tree, client)
    mmp.mount(tree, "app", client, "app")
    mmp.mount(app, "agent", app_client, "agent")
    assert.same({ own = 1 }, app:get "agent")
    assert.equal("007", app:get "agent.app.a.code")
    tree:watch("app", function(value, path) heard[#heard + 1] = path .. "=" .. value end)
    app:watch("agent", function(value, path) heard[#heard + 1] = path .. "=" .. value end)
    assert(tree:call "app.go" and app:call "agent.app.go") -- each waits for its watch to start
    tree:set("own", 2)
    support.eventually(function() return heard[1] end)
    support.run_for(1)
    assert.same({ "agent.own=2" }, heard)
  end)

  it("starts no watch once it is closed, though one was waiting for room", function()
    local subscribers = require("m2m.mmp.tree.subscribers").new(exposure.tree, exposure.client)
    exposure.subscribers = subscribers
    for i = 1, 1024 do subscribers:add({ name = "gone" .. i, host = "h", priority = "1" }, "a") end
    local adding = m2m.spawn(subscribers.add, subscribers, { name = "late", host = "h", priority = "1" }, "a")
    exposure:close()
    app_client:close()
    fails("not_found", adding:join())
  end)

  it("takes no endpoint from another handler, when it is exposed or closed", function()
    support.raises("already has a handler of '", function() mmp.expose(tree, app_client) end)
    exposure:close()
    mmp.expose(m2m.tree { x = 1 }, app_client)
    exposure:close()
    mount()
    assert.equal(1, tree:get "app.x")
  end)

  it("has clients on the command line", function()
    local function command(action, ...) return { process.m2m("mmp", action, broker.address, ...):wait() } end
    assert.equal(2, command("get", "app", "--protocol", "1")[1])
    assert.not_matches("x0A", command("set", "app", "a.level", "-5")[3])
    assert.same({ 0, "a.code\t007\na.level\t84.83\na.text\t5\n", "" }, command("get", "app", "a"))
    local watch = process.m2m("mmp", "watch", broker.address, "app@h", "a.level", "--json")
    watch:await("out", "84.83")
    assert.same({ 0, "", "" }, command("set", "app", "a.level", "7"))
    watch:await("out", '^{"path":"a.level","value":84.83}\n{"path":"a.level","value":7.0}\n$')
    assert.same({ 1, "", "m2m: 'a.code' of app@h: not allowed\n" }, command("set", "app", "a.code", "7"))
    assert.same({ 0, "app@h/1\tvalue\ta.code\t007\n", "" }, command("send", "app", "get", "a.code"))
    assert.same({ { 0, "app\th\t1\n", "" }, 0 }, { command("query", "@h"), (watch:stop()) })
    local listen = process.m2m("mmp", "listen", broker.address, "--name", "ear", "--host", "far", "--json")
    listen:await("err", "listening as")
    assert.same({ 0, "3\n", "" }, command "query")
    assert.equal(0, command("send", "--broadcast", "--name", "me", "--host", "h", "@far", "hello", "")[1])
    assert.equal('{"from":"me@h/1","payloads":["hello",""]}\n', listen:await("out", ".*\n"))
    assert.same({ 1, "", "m2m: ear@far sent no values\n" }, command("get", "ear"))
    assert.same({ 1, 1 }, { command("send", "nobody", "x")[1], command("query", "nobody")[1] })
    broker:close()
    assert.matches("m2m: cannot connect to " .. broker.address, command("get", "app")[3], 1, true)
  end)
end)

describe("the bus example", function()
  it("serves a Lua program's and a C program's variables over MarathonTP and M3DA", function()
    local socket, report = support.folder() .. "/bus", nil
    local cloud = assert(m3da.listen("tcp://127.0.0.1:0", { on_message = function(message) report = message.body end }))
    local probe = assert(marathon.serve(m2m.tree(), { listen = "udp://127.0.0.1:0" }))
    probe:close()
    process.m2m("run", "examples/bus/agent.lua", "--", "unix://" .. socket, probe.address, cloud.address)
    support.eventually(function() return require("luv").fs_stat(socket) end)
    process.m2m("run", "examples/bus/heater.lua", "--", "unix://" .. socket)
    process.start { support.BUILD .. "/examples/fan", socket }
    local panel = assert(marathon.connect(probe.address, { timeout = 0.1 }))
    support.eventually(function() return next(select(2, assert(panel:read { 100, 101 }))) == nil end)
    assert.equal("{1.1:A:1:1:0:Si:20.5:0:USh:1200}", raw.udp():ask("{1.1:R:1:1:100:101}", probe.address))
    assert.same({ [101] = 2 }, select(4, panel:write { [100] = 22, [101] = 5000 }))
    assert.is_true(cloud:send("split-device", "fan", { speed = 900 }):wait(10))
    assert.is_true(cloud:send("split-device", "heater.boost", { minutes = 5 }):wait(10))
    assert.same({ [100] = 22, [101] = 900 }, (panel:read { 100, 101 }))
    support.eventually(function() return report and report.setpoint == 22 end)
  end)
end)

describe("m2m decode mmp", function()
  it("names each part, and what a broker would refuse", function()
    local capture = support.file("capture", "\5\0\0017\xfe1\xfeh\xfeb\xfe\0\xfe\xff\4\0\0\xff\6\0")
    assert.same({ 1, [[
     0  05 00 01                     error: SEND DIRECT would get INVALID PAYLOAD
     3  37 FE                          message id: "7"
     5  31 FE                          priority: "1"
     7  68 FE                          host: "h"
     9  62 FE                          name: "b"
    11  00 FE                          payload 1: empty
    13  FF                           end
    14  04 00 00                     SONAR
    17  FF                           end
    18  06 00                        error: packet is cut short at byte 20
]], "" }, { process.m2m("decode", "mmp", capture):wait() })
  end)
end)
