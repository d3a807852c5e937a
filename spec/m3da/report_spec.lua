local Report = require "m2m.uplink.report"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local process = require "spec.support.process"
local support = require "spec.support"

describe("a report", function()
  local tree, sent, sent_to, refuse, reading

  local function start(path, options)
    return Report.start(tree, path, options or {}, function(at, body)
      local code = refuse and refuse(body)
      if code then return nil, "it is " .. code, code end
      sent[#sent + 1], sent_to = body, at
      return true
    end)
  end

  local function set(path, ...)
    for _, value in ipairs { ... } do assert(tree:set(path, value)) end
  end

  --- Takes the bodies that were sent, after that many seconds.
  local function after(seconds)
    support.advance(0)
    for _ = 1, seconds do support.advance(1) end
    local taken = sent
    sent = {}
    return taken
  end

  local function fill_disk() refuse = function() return "disk_full" end end

  before_each(function()
    support.freeze()
    sent, refuse, reading = {}, nil, 0
    tree = m2m.tree {
      ["b.t"] = 20.0, ["b.pump.runs"] = 0, ["b.mode"] = "auto", ["b.purge"] = { command = print },
      ["s.level"] = { get = function() return reading end }, top = 1,
    }
  end)

  it("sends flat bodies on the next turn, and then at each period", function()
    local report, body = start("b", { period = 10 }), { t = 20, ["pump.runs"] = 0, mode = "auto" }
    assert.same({ {}, false }, { sent, report.closed })
    assert.same({ body }, after(9))
    assert.same({ body, body }, after(11))
    assert.equal("b", sent_to)
    assert.same({ true, false, true }, { report:close(), report:cancel(), report.closed })
    assert.same({}, after(30))
  end)

  it("counts the value that stands as a window with no period begins, in all but the sum", function()
    start("b.t", { window = 10, aggregate = { "min", "max", "mean", "sum", "last" } })
    after(9)
    set("b.t", 0.0)
    assert.same({ { ["t.min"] = 0, ["t.max"] = 20, ["t.mean"] = 10, ["t.sum"] = 0, ["t.last"] = 0 } }, after(1))
    assert.same({}, after(10))
    set("b.t", 6.0, 3.0)
    assert.same({ { ["t.min"] = 0, ["t.max"] = 6, ["t.mean"] = 3, ["t.sum"] = 9, ["t.last"] = 3 } }, after(10))
  end)

  it("counts the standing value of a leaf that was defined later, and none of a leaf that was stale", function()
    start("b", { window = 10, aggregate = "max" })
    after(1)
    tree:define("b.late", 8)
    tree:withdraw(tree:find "b.t", "it is stale", "stale")
    assert.same({ { t = m2m.null } }, after(9))
    set("b.late", 1)
    set("b.t", 1.0)
    assert.same({ { late = 8, t = 1 } }, after(10))
  end)

  describe("of more leaves than a mount may have tracked", function()
    local COUNT = 17000

    local function count_values(bodies)
      local count = 0
      for _, body in ipairs(bodies) do
        for _ in pairs(body) do count = count + 1 end
      end
      return count
    end

    it("sends each leaf that the script defined once, and then its changes", function()
      for i = 1, COUNT do tree:define("big.v" .. i, 0) end
      start("big", { period = 1, on_change = true })
      start("big", {})
      start("big", { window = 1, aggregate = { "min", "max" }, on_change = true })
      assert.equal(4 * COUNT, count_values(after(1)))
      for i = 1, COUNT do tree:set("big.v" .. i, 1) end
      assert.equal(3 * COUNT, count_values(after(1)))
      assert.equal("", support.take_log())
    end)

    it("sends only the changes of a mount that it polls", function()
      local values = {}
      for i = 1, COUNT do values["v" .. i] = 0 end
      tree:mount("big", { get = function() return values end })
      start("big", { period = 1, on_change = true })
      assert.equal(COUNT, count_values(after(0)))
      values.v1 = 1
      assert.same({ { { v1 = 1 } }, "" }, { after(1), support.take_log() })
    end)
  end)

  it("takes a leaf, a mount, or part of one", function()
    local values = { up = 5, link = { ok = true }, disks = { 7 } }
    tree:mount("@sys", { get = function(below) return below == "" and values or values[below] end })
    for path, expected in pairs {
      ["b.t"] = { "b", { t = 20 } }, top = { "", { top = 1 } }, ["@sys.up"] = { "@sys", { up = 5 } },
      ["@sys"] = { "@sys", { up = 5, ["link.ok"] = true, ["disks[1]"] = 7 } },
    } do
      local _ <close> = start(path, { period = 1 })
      local bodies = after(0)
      assert.same(expected, { sent_to, table.unpack(bodies) })
    end
  end)

  it("puts one turn's changes in one record, and loses none", function()
    local report = start "b"
    assert.same({ { t = 20, ["pump.runs"] = 0, mode = "auto" } }, after(5))
    set("b.t", 21)
    set("b.mode", "off")
    assert.same({ { t = 21, mode = "off" } }, after(0))
    set("b.t", 22, 21, 22)
    assert.same({ { t = 22 }, { t = 21 }, { t = 22 } }, after(0))
    set("b.t", 23)
    report:close()
    set("b.t", 24)
    assert.same({ { t = 23 } }, after(1))
    assert.equal("", support.take_log())
  end)

  it("does not send an old value after a new one when its first read is slow", function()
    tree:define("b.z", { get = function() m2m.sleep(3) return 1 end })
    start "b"
    after(1)
    set("b.t", 21)
    assert.same({ { t = 21 }, { ["pump.runs"] = 0, mode = "auto", z = 1 } }, after(3))
  end)

  it("sends nothing of a read that ends after it is closed", function()
    tree:define("b.z", { get = function() m2m.sleep(3) return 1 end })
    local report = start("b", { period = 1 })
    after(1)
    report:close()
    assert.same({}, after(5))
  end)

  it("sends only what changed between samples", function()
    start("", { period = 5, on_change = true })
    after(0)
    reading = 3
    set("b.t", 30, 20)
    assert.same({ { ["s.level"] = 3 } }, after(20))
  end)

  it("measures a deadband from the last value that was stored", function()
    start("b", { deadband = { t = 1, pump = 10 } })
    after(0)
    set("b.t", 20.5, 21, 21.25, 22, 20.25, 20)
    assert.same({ { t = 21.25 }, { t = 20 } }, after(0))
    set("b.pump.runs", 10, 11, math.maxinteger, math.mininteger)
    assert.equal(3, #after(0))
    set("b.mode", "off")
    assert.same({ { mode = "off" } }, after(0))
  end)

  it("sends NaN and the infinities once, whatever the deadband", function()
    start("s", { period = 1, deadband = 5 })
    after(0)
    local counts = {}
    for i, value in ipairs { 0 / 0, math.huge, -math.huge, "error", 1, 2 } do
      reading = value
      counts[i] = #after(3)
    end
    assert.same({ 1, 1, 1, 1, 1, 0 }, counts)
  end)

  it("aggregates each window's samples, after a baseline that has no sum", function()
    tree:define("count", { get = function()
      reading = reading + 1
      return reading - 1
    end })
    start("count", { period = 1, window = 4, aggregate = { "min", "max", "mean", "sum", "last" } })
    assert.same({ { ["count.min"] = 0, ["count.max"] = 0, ["count.mean"] = 0, ["count.last"] = 0 } }, after(3))
    assert.same({
      { ["count.min"] = 1, ["count.max"] = 4, ["count.mean"] = 2.5, ["count.sum"] = 10, ["count.last"] = 4 },
      { ["count.min"] = 5, ["count.max"] = 8, ["count.mean"] = 6.5, ["count.sum"] = 26, ["count.last"] = 8 },
    }, after(5))
  end)

  it("aggregates changes by key, skips an empty window, and sends a partial one at close", function()
    local report = start("b", { window = 10, aggregate = { t = { "min", "max" }, pump = { "sum" } } })
    after(0)
    set("b.t", 25, 15)
    set("b.pump.runs", 1, 2)
    set("b.mode", "on", "off")
    assert.same({ { ["t.min"] = 15, ["t.max"] = 25, ["pump.runs"] = 3, mode = "off" } }, after(40))
    set("b.pump.runs", 7)
    report:close()
    assert.same({ { ["pump.runs"] = 7 } }, sent)
  end)

  it("applies a deadband to aggregates", function()
    start("s", { period = 1, window = 2, aggregate = { "min", "max" }, deadband = { level = 5, ["level.max"] = 1 } })
    after(0)
    reading = 2
    assert.same({ { ["level.max"] = 2 } }, after(6))
    assert.equal("", support.take_log())
  end)

  it("keeps sums of integers exact, and never wraps them", function()
    start("b.pump", { window = 1, aggregate = "sum" })
    after(0)
    local function sum(...)
      set("b.pump.runs", ...)
      return after(1)[1].runs
    end
    assert.equal("9007199254740995", tostring(sum((1 << 53) + 1, 2)))
    assert.equal(math.maxinteger - 1, sum(math.maxinteger, 1, -2))
    assert.equal(2.0 ^ 64, sum(math.maxinteger, math.maxinteger - 1))
    assert.equal(-2.0 ^ 64, sum(math.mininteger, math.mininteger + 1))
  end)

  it("leaves what is not a finite number out of aggregates", function()
    start("s", { period = 1, window = 8, aggregate = { "min", "max", "mean" } })
    after(0)
    for _, value in ipairs { 0.1, 0 / 0, math.huge, 0.1, -math.huge, 0.1, "\xff" } do
      reading = value
      after(1)
    end
    reading = nil
    assert.same({ { ["level.min"] = 0.1, ["level.max"] = 0.1, ["level.mean"] = 0.1 } }, after(1))
    reading = 0 / 0
    assert.same({}, after(8))
  end)

  it("sends the leaves that can be read, whatever the others do", function()
    local cycle = { ok = 1, ["a b"] = 2, [""] = {}, f = print }
    cycle.again, cycle.and_again = cycle, cycle
    tree:define("s.broken", { get = function() error "boom" end })
    tree:mount("s.m", { get = function() return cycle end })
    start("s", { period = 1 })
    assert.same({ { level = 0, ["m.ok"] = 1 } }, after(0))
    assert.matches("boom.*'s.m.a b', which is not a path", support.take_log())
  end)

  it("does not count a value as sent if it was not stored, and logs that at a limited rate", function()
    start("s", { period = 0.25, deadband = 1 })
    after(0)
    reading = 5
    fill_disk()
    for _ = 1, 30 do support.advance(0.25) end
    assert.equal(10, #support.logged)
    assert.equal("warn the report of 's' could not be stored: it is disk_full", support.logged[1])
    refuse = nil
    assert.same({ { level = 5 } }, after(5))
  end)

  it("tries a change again that was not stored, until it is closed", function()
    local report = start "b"
    after(0)
    fill_disk()
    set("b.t", 21, 22)
    set("b.mode", "off", "auto")
    after(15)
    refuse = nil
    assert.same({ { t = 22 } }, after(30))
    fill_disk()
    set("b.t", 23)
    after(1)
    report:close()
    assert.is_false(require("m2m.loop").turn(false))
  end)

  it("carries a window that was not stored into the next", function()
    start("s", { period = 1, window = 5, aggregate = "sum" })
    reading = 1
    fill_disk()
    after(5)
    refuse = nil
    assert.same({ { level = 10 }, { level = 5 } }, after(10))
  end)

  it("splits a record that is too large, and gives up on a value that cannot fit", function()
    local tries = 0
    function refuse(body)
      tries = tries + 1
      return (body.mode or next(body, (next(body)))) and "too_large"
    end
    start "b"
    assert.same({ { ["pump.runs"] = 0 }, { t = 20 } }, after(0))
    assert.matches("leaves out b.mode", support.take_log())
    tries = 0
    after(60)
    assert.equal(0, tries)
  end)

  it("warns once of leaves that need a period, and of names that match nothing", function()
    start "s"
    start("b", { deadband = { temp = 1 } })
    start "later"
    after(30)
    assert.same({
      "warn the report of 's' needs a 'period' to see s.level change, since a 'get' handler gives it",
      "warn the report of 'b' has no key 'temp', which its 'deadband' names",
      "warn the report of 'later' has nothing to send yet: the path does not exist",
    }, support.logged)
    tree:define("later.x", 0)
    set("later.x", 1)
    assert.same({ { x = 1 } }, after(0))
  end)
end)

describe("uplink:report", function()
  local function open(tree, messages)
    local server = assert(m3da.listen("tcp://127.0.0.1:0", {
      on_message = function(message) messages[#messages + 1] = message end,
    }))
    return assert(m3da.uplink(tree, { server = server.address, id = "dev" }))
  end

  it("brings 100 readings to a server, with NaN, the infinities and bytes among them", function()
    local odd, taken, messages = { [10] = 0 / 0, [20] = math.huge, [30] = -math.huge, [40] = "\xff\xfe" }, 0, {}
    local uplink = open(m2m.tree {
      ["b.n"] = { get = function()
        taken = taken + 1
        return taken
      end },
      ["b.sensor.value"] = { get = function() return odd[taken] or taken + 0.5 end },
    }, messages)
    support.freeze()
    local report = uplink:report("b", { period = 0.125 })
    support.advance(0)
    for _ = 2, 100 do support.advance(0.125) end
    report:close()
    support.eventually(function() return uplink:stats().queued == 0 end)
    assert.equal(100, #messages)
    for n, message in ipairs(messages) do
      assert.same({ "b", n }, { message.path, message.body.n })
      assert.equal(("%q"):format(odd[n] or n + 0.5), ("%q"):format(message.body["sensor.value"]))
    end
  end)

  it("refuses options that are wrong or contradict each other", function()
    local uplink = open(m2m.tree { ["b.t"] = 1 }, {})
    for _, case in ipairs {
      { "'window' needs 'aggregate'", { window = 1 } }, { "'aggregate' needs 'window'", { aggregate = "min" } },
      { "'on_change' cannot be false", { period = 1, deadband = 1, on_change = false } },
      { "so it needs 'period'", { on_change = false } }, { "'deadband' must be", { deadband = { t = -1 } } },
      { "'deadband' must be", { deadband = { 1 } } }, { "got 'avg'", { window = 1, aggregate = "avg" } },
      { "'aggregate' must be", { window = 1, aggregate = {} } },
      { "'aggregate' must be", { window = 1, aggregate = { "min", "min" } } },
      { "'aggregate' must be", { window = 1, aggregate = { "min", t = "max" } } },
      { "'aggregate' must be", { window = 1, aggregate = { t = { "median" } } } },
    } do support.raises(case[1], function() uplink:report("b", case[2]) end) end
  end)

  it("stores its partial window when a plain script ends", function()
    local opening = [[
      local tree = require("m2m").tree { ["b.t"] = 1 }
      local uplink = assert(require("m2m.m3da").uplink(tree, { server = "%s", id = "dev" }))
      %s]]
    local bodies = {}
    local server = assert(m3da.listen("tcp://127.0.0.1:0", { on_message = function(m) bodies[#bodies + 1] = m.body end }))
    for _, rest in ipairs {
      'uplink:report("b", { window = 60, aggregate = "sum" }) tree:set("b.t", 2) tree:set("b.t", 3)', "assert(uplink:flush(10))",
    } do assert.same({ 0, "", "" }, { process.lua(opening:format(server.address, rest), { M2M_LOG = "warn" }):wait() }) end
    assert.same({ 1, 5 }, { #bodies, bodies[1].t })
  end)

  it("runs no handler under m2m check, nor do cron jobs and watches", function()
    local status, out, err = process.m2m("check", support.file("device.lua", [[
      local m2m = require "m2m"
      local tree = m2m.tree { ["b.level"] = { type = "f32", get = error }, ["b.t"] = 90 }
      local uplink = assert(require("m2m.m3da").uplink(tree, { server = arg[1], id = "dev" }))
      uplink:report("b")
      uplink:report("b", { period = 0.001 })
      uplink:report("b", { window = 0.001, aggregate = "max" })
      tree:watch("b", error, { above = 80, period = 0.001 })
      m2m.cron("* * * * *", error)
      tree:set("b.t", 0)
      m2m.sleep(1)
      m2m.run()]]), "--", require("spec.support.raw").vacant_address()):wait()
    assert.same({ 0, "" }, { status, err })
    assert.matches("b.level", out, 1, true)
  end)
end)
