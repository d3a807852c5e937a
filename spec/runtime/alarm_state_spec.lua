local Owner = require "m2m.loop.owner"
local m2m = require "m2m"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local types = require "m2m.tree.types"

describe("a pump that a watch controls", function()
  local owner, tree, level, drive, calls

  local function run(on)
    return function()
      calls[#calls + 1] = on and "start" or "stop"
      tree:set("drive.run", on)
    end
  end

  local function write_coil(on)
    if drive.delays[on] then m2m.sleep(drive.delays[on]) end
    if drive.is_deaf then return nil, "no answer" end
    drive.runs = on
  end

  local function stop_script()
    if owner then owner:close() end
    resources.close_all()
  end

  --- Starts the script anew. The drive keeps its coil.
  local function start(options, fn)
    stop_script()
    owner, calls = Owner.new(), {}
    tree = owner:call(m2m.tree, {
      ["set.start"] = { value = 20.0, persist = true }, ["set.stop"] = { value = 80.0, persist = true },
      ["pump.wanted"] = { value = false, persist = true }, ["drive.run"] = { type = "bool", set = write_coil },
    })
    tree:define("drive.level", { type = "f64" })
    level = tree:find "drive.level"
    tree:withdraw(level, "it has not been read yet", "stale", true)
    local all = { below = "set.start", clear = "set.stop", state = "pump.wanted", on_clear = run(false) }
    for name, value in pairs(options or {}) do all[name] = value end
    local watcher = tree:watch("drive.level", fn or run(true), all)
    support.idle()
    return watcher
  end

  local function read(...)
    for _, value in ipairs { ... } do tree:publish(level, value, types.named.f64) end
    support.idle()
  end

  local function lose_sensor()
    tree:withdraw(level, "no answer", "stale")
    support.idle()
  end

  local function expect(called, runs, wanted)
    assert.same({ called, runs, wanted }, { table.concat(calls, " "), drive.runs, tree:get "pump.wanted" })
    calls = {}
  end

  before_each(function()
    support.freeze()
    owner, drive = nil, { runs = false, delays = {} }
    support.after_test(stop_script)
  end)

  it("runs from one setpoint to the other, and acts on a new one at once", function()
    start()
    read(50.0, 20.0)
    expect("", false, false)
    read(19.0, 10.0, 79.0)
    expect("start", true, true)
    tree:set("set.start", 25)
    expect("", true, true)
    tree:set("set.stop", 79)
    expect("stop", false, false)
    assert(tree:set_many { { path = "set.start", value = 85 }, { path = "set.stop", value = 95 } })
    expect("start", true, true)
  end)

  it("stops after a restart, without starting first", function()
    start()
    read(10.0)
    start { debounce = 2 }
    read(98.0)
    support.run_for(2)
    expect("stop", false, false)
    start()
    read(98.0)
    expect("", false, false)
  end)

  it("starts again after a power cut, or a silence, that has reset the drive", function()
    start()
    read(10.0)
    drive.runs = false
    start()
    expect("", false, true)
    read(50.0)
    expect("start", true, true)
    lose_sensor()
    assert.matches("with no 'on_stale' it stays raised", support.take_log())
    drive.runs = false
    read(50.0)
    expect("start", true, true)
  end)

  it("remembers an output through a restart at which it needed no write", function()
    local function start_if_off() return drive.runs or run(true)() end
    for _, runs in ipairs { false, true, false } do
      drive.runs = runs
      start(nil, start_if_off)
      read(10.0)
      expect(runs and "" or "start", true, true)
    end
  end)

  it("does not raise an alarm with no output twice, and clears it after a restart", function()
    local function note() calls[#calls + 1] = "alarm" end
    start(nil, note)
    read(10.0)
    expect("alarm", false, true)
    start(nil, note)
    read(10.0)
    lose_sensor()
    read(50.0)
    expect("", false, true)
    read(80.0)
    expect("stop", false, false)
  end)

  it("tries a failed write again, ever more slowly, and through a restart", function()
    start()
    read(10.0)
    drive.is_deaf, calls = true, {}
    read(90.0)
    support.run_for(1 + 2 + 4 + 8 + 10 + 10)
    expect(("stop"):rep(7, " "), true, false)
    assert.matches("a watcher of drive.level will be called again: no answer", support.take_log())
    drive.is_deaf = false
    start()
    read(70.0)
    support.run_for(60)
    expect("stop", false, false)
  end)

  it("does not go on trying to start while its sensor is dead", function()
    drive.is_deaf = true
    start()
    read(10.0)
    lose_sensor()
    drive.is_deaf = false
    support.run_for(60)
    expect("start", false, true)
    read(50.0)
    expect("start", true, true)
  end)

  it("calls a function again that refuses or raises, until the alarm ends", function()
    start(nil, function()
      calls[#calls + 1] = "try"
      if calls[2] then error "broken" end
      return nil, "not yet"
    end)
    read(10.0)
    support.run_for(3)
    read(90.0)
    support.run_for(60)
    expect("try try try stop", false, false)
    assert.matches("broken", support.take_log())
  end)

  it("stops again if a slow start ends after the stop", function()
    drive.delays[true] = 5
    start()
    read(10.0, 90.0)
    support.run_for(60)
    expect("start stop stop", false, false)
  end)

  it("fails safe once when the sensor dies, and goes on from its state when it is back", function()
    start { on_stale = run(false) }
    expect("", false, false)
    read(10.0)
    lose_sensor()
    lose_sensor()
    tree:set("set.start", 30)
    expect("start stop", false, true)
    read(50.0, 0 / 0)
    expect("start stop", false, true)
    read(90.0)
    expect("stop", false, false)
  end)

  it("fails safe for a device that never answers, but not for one that its script has left", function()
    start { on_stale = run(false) }
    lose_sensor()
    expect("stop", false, false)
    read(10.0)
    owner:retire()
    lose_sensor()
    read(90.0)
    expect("start", true, true)
  end)

  it("follows another writer of its state, as far as the level allows", function()
    start()
    read(50.0)
    tree:set("pump.wanted", true)
    expect("start", true, true)
    read(10.0)
    tree:set("pump.wanted", false)
    expect("", true, true)
    read(50.0)
    tree:set("pump.wanted", false)
    expect("stop", false, false)
  end)

  it("sets its output while its state cannot be written, and writes that later", function()
    local is_refused = true
    start()
    tree:validate("pump", function() return not is_refused end)
    read(10.0, 11.0)
    support.run_for(5)
    expect("start", true, false)
    is_refused = false
    support.run_for(10)
    expect("", true, true)
  end)

  it("tries nothing more once it is cancelled, and frees its state for another watch", function()
    drive.is_deaf = true
    local watcher = start()
    read(10.0)
    watcher:cancel()
    support.run_for(60)
    expect("start", false, true)
    assert.same({}, tree.watchers:list())
    tree:watch("drive.level", print, { above = 99, state = "pump.wanted" })
  end)

  it("names the mistake in its options", function()
    start()
    tree:define("flag", false)
    for problem, options in pairs {
      ["'set.strat' is not in the tree; did you mean 'set.start'?"] = { below = "set.strat" },
      ["'set' is a branch"] = { above = "set" }, ["'flag' holds no number"] = { above = 1, clear = "flag" },
      ["'clear' needs"] = { clear = 1 }, ["'state' needs"] = { state = "flag" },
      ["'clear' is over 'above'"] = { above = 1, clear = 2 }, ["'clear' is under 'below'"] = { below = 2, clear = 1 },
      ["both say where"] = { above = 2, clear = 1, hysteresis = 1 }, ["one threshold"] = { above = 3, below = 1, clear = 2 },
      ["must be a boolean leaf"] = { above = 1, state = "set.stop" }, ["'flog' is not in"] = { above = 1, state = "flog" },
      ["already that of another watch"] = { above = 1, state = "pump.wanted" },
    } do support.raises(problem, function() tree:watch("drive.level", print, options) end) end
    support.raises("is for one leaf", function() tree:watch("set", print, { above = 1, state = "flag" }) end)
  end)
end)

describe("a limit that is a leaf", function()
  local heard

  local function watch(tree, path, options)
    heard = {}
    options.on_clear = function(_, leaf) heard[#heard + 1] = "-" .. leaf end
    local watcher = tree:watch(path, function(_, leaf) heard[#heard + 1] = "+" .. leaf end, options)
    support.after_test(function() watcher:cancel() end)
    support.idle()
  end

  before_each(support.freeze)

  it("applies to each leaf of a branch, with its hold and hysteresis", function()
    local tree = m2m.tree { ["t.a"] = 50, ["t.b"] = 70, limit = 80 }
    watch(tree, "t", { above = "limit", hysteresis = 5, hold = 10 })
    tree:set("limit", 60)
    support.run_for(9)
    tree:set("limit", 61)
    assert.same({}, heard)
    support.run_for(1)
    tree:set("limit", 74)
    assert.same({ "+t.b" }, heard)
    tree:set("limit", 75)
    assert.same({ "+t.b", "-t.b" }, heard)
  end)

  it("is polled if it has a handler, and keeps its last number when that fails", function()
    local limit
    local tree = m2m.tree { t = 50, limit = { get = function() return limit end } }
    watch(tree, "t", { above = "limit", period = 1 })
    limit = 40
    support.run_for(1)
    limit = nil
    support.run_for(2)
    assert.same({ "+t" }, heard)
    tree:set("t", 40)
    assert.same({ "+t", "-t" }, heard)
  end)

  it("ends an alarm at the decimal of an f32, as a number does", function()
    local tree = m2m.tree { t = 0.0, low = { type = "f32", value = 0.100000001490116119384765625 } }
    for _, options in ipairs { { above = 1, clear = "low" }, { above = 1, clear = 0.1 }, { below = -1, clear = 0.1 } } do
      watch(tree, "t", options)
      tree:set("t", options.above and 2 or -2)
      tree:set("t", options.above and 0.1000000001 or 0.0999999999)
      assert.same({ "+t" }, heard)
      tree:set("t", 0.1)
      assert.same({ "+t", "-t" }, heard)
      for _, watcher in ipairs(tree.watchers:list()) do watcher:cancel() end
    end
  end)

  it("ends an alarm on either side of a band that it has started from", function()
    local tree = m2m.tree { t = 12, low = 10, out = true }
    watch(tree, "t", { above = 90, below = "low", hysteresis = 5, state = "out" })
    assert.same({}, heard)
    tree:set("t", 15)
    assert.same({ { "-t" }, false }, { heard, tree:get "out" })
  end)
end)
