local Report = require "m2m.uplink.report"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local support = require "spec.support"

local null, QUARTER = m2m.null, 1800000000

describe("a report", function()
  local tree, sent, is_full

  local function start(options)
    local report = Report.start(tree, "s", options, function(_, body)
      if is_full then return nil, "it is full", "disk_full" end
      sent[#sent + 1] = body
      return true
    end)
    support.idle()
    return report
  end

  --- Takes the bodies that were sent, after that many seconds. Null is shown as text, to tell it from a table.
  local function after(seconds)
    support.run_for(seconds)
    local taken = sent
    for _, body in ipairs(taken) do
      for key, value in pairs(body) do body[key] = value == null and "null" or value end
    end
    sent = {}
    return taken
  end

  local function withdraw(is_quiet)
    tree:withdraw(tree:find "s.t", "no answer", "stale", is_quiet)
  end

  before_each(function()
    support.freeze()
    tree, sent, is_full = m2m.tree { ["s.t"] = 10.0 }, {}, false
  end)

  for name, options in pairs {
    ["of changes"] = {}, ["with a deadband"] = { deadband = 5, precision = 1 }, ["with a period"] = { period = 10 },
    ["with a period and a deadband"] = { period = 10, deadband = 5 },
    ["with a window"] = { window = 10, aggregate = "mean" },
    ["with a window, a period and a deadband"] = { window = 10, period = 2, deadband = 5, aggregate = "max" },
  } do
    it(name .. " sends one null for a stale value, and then the next good one", function()
      start(options)
      after(0)
      withdraw(true)
      assert.same({}, after(20))
      withdraw()
      withdraw()
      assert.same({ { t = "null" } }, after(40))
      tree:set("s.t", 10)
      assert.same({ { t = 10 } }, after(10))
    end)
  end

  it("begins with null for a leaf that is stale, and tries a null again that could not be stored", function()
    withdraw()
    start { window = 10, aggregate = { "min", "max" } }
    assert.same({ { ["t.min"] = "null", ["t.max"] = "null" } }, after(30))
    is_full = true
    start {}
    is_full = false
    assert.same({ { t = "null" } }, after(30))
  end)

  it("sends a window's null after its aggregates, or before them if the value is back", function()
    start { window = 10, aggregate = "last" }
    after(0)
    withdraw()
    tree:set("s.t", 1)
    assert.same({ { t = "null" }, { t = 1 } }, after(10))
    tree:set("s.t", 2)
    withdraw()
    assert.same({ { t = 2 }, { t = "null" } }, after(30))
  end)

  it("sends a window's null in another second than its aggregates, for stores that keep one value a time", function()
    local report = start { window = 10, aggregate = "last" }
    after(2)
    withdraw()
    after(2)
    tree:set("s.t", 1)
    assert.same({ { t = "null" } }, after(2))
    withdraw()
    assert.same({ { t = 1 } }, after(4.5))
    assert.same({ { t = "null" } }, after(1))
    tree:set("s.t", 2)
    withdraw()
    report:close()
    assert.same({ { t = 2 }, { t = "null" } }, after(5))
  end)

  it("never has null for its timestamp", function()
    tree:define("s.timestamp", { value = QUARTER, stale_after = 5 })
    start {}
    assert.same({ { t = 10, timestamp = QUARTER } }, after(10))
  end)

  it("brings the null to a server, among numbers", function()
    local got = {}
    local server = assert(m3da.listen("tcp://127.0.0.1:0", {
      on_message = function(message) got[#got + 1] = message end,
    }))
    tree:define("far.t", { value = 1.5, stale_after = 5 })
    local uplink = assert(m3da.uplink(tree, { server = server.address, id = "d", durability = "memory" }))
    uplink:report("far", { precision = 0.1, policy = "manual" })
    support.run_for(6)
    tree:set("far.t", 2.5)
    support.idle()
    assert(uplink:flush(5))
    assert.equal(3, #got)
    assert.same({ 1.5, true, 2.5 }, { got[1].body.t, got[2].body.t == null, got[3].body.t })
  end)

  for name, period in pairs { ["each change"] = false, ["each reading"] = 5 } do
    it("weighs " .. name .. " by the time that it stood", function()
      local report = start { window = 60, period = period or nil, aggregate = "time_mean" }
      assert.same({ { t = 10 } }, after(period and 44 or 45))
      tree:set("s.t", 50)
      assert.same({ { t = 20 }, { t = 50 } }, after(period and 76 or 75))
      after(period and 9 or 10)
      withdraw()
      after(40)
      tree:set("s.t", 0.0)
      assert.same({ { t = "null" }, { t = 25 } }, after(period and 11 or 10))
      report:close()
      assert.same({}, after(0))
    end)
  end

  it("has a time_mean that is exact for a steady value, skips NaN, and spans a window that was not stored", function()
    tree:set("s.t", 0.1)
    tree:define("s.on", true)
    start { window = 7, aggregate = { "time_mean", "sum", "last" } }
    after(0)
    assert.same({ { ["t.time_mean"] = 0.1, ["t.last"] = 0.1 } }, after(7))
    tree:set("s.t", 0 / 0)
    after(4)
    tree:set("s.t", 10)
    is_full = true
    after(4)
    is_full = false
    tree:set("s.t", 0)
    assert.same({ { ["t.time_mean"] = 4, ["t.sum"] = 10, ["t.last"] = 0 } }, after(6))
  end)

  it("ends aligned windows on multiples of their length, wherever the clock is set to", function()
    support.set_wall(QUARTER + 800)
    start { window = 900, align = true, aggregate = "time_mean" }
    assert.same({ { t = 10 } }, after(99))
    assert.same({ { t = 10, timestamp = QUARTER + 900 } }, after(1))
    support.set_wall(QUARTER + 895)
    assert.same({}, after(904))
    assert.same({ { t = 10, timestamp = QUARTER + 1800 } }, after(1))
    for _, time in ipairs { QUARTER + 86400, QUARTER - 3600 } do
      support.set_wall(time + 100)
      assert.same({}, after(799))
      assert.same({ { t = 10, timestamp = time + 900 } }, after(1))
    end
  end)

  it("aligns only a window of whole seconds", function()
    support.raises("'align' needs 'window'", function() start { period = 60, align = true } end)
    support.raises("whole seconds", function() start { window = 0.5, aggregate = "min", align = true } end)
  end)
end)
