local m2m = require "m2m"
local support = require "spec.support"

describe("a watch with options", function()
  local tree, heard, reading, reads

  local function note(prefix)
    return function(value, path) heard[#heard + 1] = ("%s%s=%s"):format(prefix, path, value) end
  end

  local function watch(path, options, fn)
    if options.above or options.below then options.on_clear = options.on_clear or note "clear " end
    local watcher = tree:watch(path, fn or note "", options)
    support.after_test(function() watcher:cancel() end)
    return watcher
  end

  local function set(path, ...)
    for _, value in ipairs { ... } do assert(tree:set(path, value)) end
  end

  --- Takes what was heard, after that many seconds.
  local function after(seconds)
    support.advance(0)
    for _ = 1, seconds do support.advance(1) end
    local taken = heard
    heard = {}
    return table.concat(taken, ", ")
  end

  local function mount_feed(values)
    local feed = {}
    tree:mount("m", {
      get = function() return values end,
      watch = function(_, notify)
        feed.notify = notify
        return function() feed.notify = nil end
      end,
    })
    return feed
  end

  before_each(function()
    support.freeze()
    heard, reading, reads = {}, 20, 0
    tree = m2m.tree {
      t = { value = 20, writable = true }, f = 20.0, ["b.x"] = 0, ["b.y"] = 0, ["b.name"] = "boiler",
      sensor = { get = function()
        reads = reads + 1
        return reading
      end },
    }
  end)

  it("raises an alarm once at each crossing, and clears it past the hysteresis", function()
    watch("t", { above = 80, hysteresis = 5 })
    set("t", 80, 81, 90, 79, 82, 76, 75, 80, 85)
    assert.equal("t=81, clear t=75, t=85", after(0))
  end)

  it("takes both bounds for a band", function()
    watch("t", { below = 10, above = 30, hysteresis = 2 })
    set("t", 10, 9, 11, 12, 31, 29, 11, 31, 5, 29)
    assert.equal("t=9, clear t=12, t=31, clear t=11, t=31, clear t=29", after(0))
  end)

  it("holds, with a value that crosses once, and gives the latest value and its caller", function()
    local caller, got = { protocol = "mmp" }, nil
    watch("t", { above = 80, hold = 60 }, function(...) got = { ... } end)
    set("t", 81)
    after(30)
    tree:set("t", 82, caller)
    after(29)
    assert.is_nil(got)
    after(1)
    assert.same({ 82, "t", caller }, got)
  end)

  it("starts the hold again after a dip, which clears nothing", function()
    watch("t", { above = 80, hold = 60, hysteresis = 5 })
    set("t", 81)
    after(59)
    set("t", 79, 81)
    assert.equal("", after(59))
    assert.equal("t=81", after(200))
  end)

  it("counts a value that is already beyond, but never calls before it has returned", function()
    set("t", 90)
    watch("t", { above = 80, hold = 60 })
    watch("t", { above = 85 })
    mount_feed { a = { 99 } }
    watch("m", { above = 80 })
    assert.same({}, heard)
    assert.equal("t=90, m.a[1]=99", after(59))
    assert.equal("t=90", after(1))
  end)

  it("keeps each leaf of a branch apart", function()
    watch("b", { above = 80, hold = 10 })
    set("b.x", 81)
    after(5)
    set("b.y", 82)
    assert.equal("b.x=81", after(5))
    set("b.x", 0)
    assert.equal("clear b.x=0, b.y=82", after(5))
  end)

  it("ignores NaN and what is not a number", function()
    local feed = mount_feed {}
    watch("", { above = 80, hold = 2, period = 100 })
    set("f", 0 / 0, math.huge, 0 / 0)
    set("b.name", "99")
    for _, value in ipairs { true, m2m.null, {}, print } do feed.notify("a", value) end
    assert.equal("f=inf", after(2))
    set("f", 0 / 0)
    assert.equal("", after(5))
  end)

  it("debounces each leaf, and says nothing of a bounce that ends where it began", function()
    watch("b", { debounce = 3 })
    set("b.x", 1, 2)
    set("b.y", 1, 0)
    after(2)
    set("b.x", 3)
    assert.equal("", after(2))
    assert.equal("b.x=3", after(1))
    assert.equal("", after(10))
  end)

  it("debounces the crossings of a threshold, so that noise cannot hide an alarm", function()
    watch("t", { above = 80, debounce = 3 })
    local news = {}
    for i, value in ipairs { 81, 70, 81, 82, 83, 70, 84, 70, 71, 72 } do
      set("t", value)
      news[i] = after(1)
    end
    assert.same({ "", "", "", "", "t=83", "", "", "", "", "clear t=72" }, news)
  end)

  it("polls for changes, and still hears writes at once", function()
    watch("", { period = 5 })
    assert.equal("", after(10))
    reading = 21
    set("t", 1)
    assert.equal("t=1", after(4))
    assert.equal("sensor=21", after(11))
    reading = nil
    after(5)
    reading = 21
    assert.equal("", after(5))
  end)

  it("polls for a threshold, and debounces what it polls", function()
    watch("sensor", { above = 80, hold = 10, period = 1 })
    watch("sensor", { debounce = 3, period = 1 })
    after(0)
    reading = 81
    assert.equal("sensor=81", after(10))
    assert.equal("sensor=81", after(1))
    assert.equal("", support.take_log())
  end)

  it("warns once of a threshold on a leaf that must be polled", function()
    watch("sensor", { above = 80 })
    after(5)
    assert.matches("^warn a watcher of 'sensor' needs a 'period'[^\n]*$", support.take_log())
  end)

  it("is not misled by a value that changed during a slow poll", function()
    tree:define("b.z", { get = function() m2m.sleep(3) return 0 end })
    watch("b", { above = 80, period = 1 })
    after(1)
    set("b.x", 81)
    assert.equal("b.x=81", after(10))
  end)

  it("is not misled by a value that its own function changed", function()
    set("b.x", 81)
    set("b.y", 81)
    local calls = 0
    watch("b", { above = 80 }, function()
      calls = calls + 1
      set("b.x", 0)
      set("b.y", 0)
    end)
    after(1)
    assert.equal(1, calls)
  end)

  it("goes on when its function fails or waits", function()
    watch("sensor", { period = 1 }, function(value)
      heard[#heard + 1] = value
      if value == 1 then error "boom" end
      m2m.sleep(5)
    end)
    after(0)
    for value = 1, 3 do
      reading = value
      assert.equal(tostring(value), after(1))
    end
    assert.matches("a watcher of sensor failed: .*boom", support.take_log())
  end)

  it("stops all its timers when it is cancelled", function()
    local feed = mount_feed {}
    local watchers = { watch("", { above = 80, hold = 5, period = 1 }), watch("t", { debounce = 5 }) }
    set("t", 81)
    after(1)
    for _, watcher in ipairs(watchers) do assert.is_true(watcher:cancel()) end
    reads = 0
    assert.same({ "", 0 }, { after(10), reads })
    assert.is_nil(feed.notify)
    assert.is_false(require("m2m.loop").turn(false))
  end)

  it("keeps a limited number of alarms, and none for a leaf that is well", function()
    local feed, calls = mount_feed {}, 0
    watch("m", { above = 80 }, function() calls = calls + 1 end)
    for i = 1, 17000 do feed.notify("well" .. i, 0) end
    assert.equal("", support.take_log())
    for i = 1, 17000 do feed.notify("hot" .. i, 81) end
    assert.equal(16384, calls)
    assert.matches("cannot keep track of more than 16384 leaves", support.take_log())
    feed.notify("hot1", 0)
    feed.notify("other", 81)
    assert.equal(16385, calls)
  end)

  it("is a plain watch if they are empty, and misuse if they contradict each other", function()
    watch("t", {})
    set("t", 1, 2)
    assert.same({ "t=1", "t=2" }, heard)
    for problem, options in pairs {
      ["'hold' needs 'above' or 'below'"] = { hold = 1 }, ["'hysteresis' needs"] = { hysteresis = 1 },
      ["'on_clear' needs"] = { on_clear = print }, ["'below' is over 'above'"] = { above = 1, below = 2 },
      ["wider than the band"] = { above = 3, below = 1, hysteresis = 3 }, ["'above' must be a number"] = { above = 0 / 0 },
      ["'hysteresis' must be"] = { above = 1, hysteresis = -1 }, ["'period' must be"] = { period = 0 },
      ["did you mean 'above'"] = { abvoe = 1 }, ["'options' must be a table"] = 5,
    } do support.raises(problem, function() tree:watch("t", print, options) end) end
  end)
end)
