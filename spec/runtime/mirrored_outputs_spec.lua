local Branch = require "m2m.tree.mirror"
local Owner = require "m2m.loop.owner"
local m2m = require "m2m"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local types = require "m2m.tree.types"

describe("a watch whose output is a mirrored coil", function()
  local owner, tree, watcher, drive, writes

  local function stop_script()
    if owner then owner:close() end
    resources.close_all()
  end

  local function write_coil(on)
    writes[#writes + 1], drive.runs = on and "start" or "stop", on and not drive.is_pulse
    return true
  end

  local function script()
    tree = m2m.tree { wanted = { value = false, persist = true } }
    local branch = Branch.new(tree, "test", "drive", { path = "drive" }, write_coil)
    local level, run = branch:define("level", {}, "f64"), branch:define("run", {}, "bool")
    branch:start()
    m2m.every(1, function()
      branch:publish(run, drive.runs, types.named.bool)
      if drive.is_blind then return branch:withdraw(level, "the sensor is dead", "stale") end
      branch:publish(level, drive.level, types.named.f64)
    end)
    watcher = tree:watch("drive.level", function() tree:set("drive.run", true) end,
      { below = 20, clear = 80, state = "wanted", on_clear = function() tree:set("drive.run", false) end })
  end

  local function restart()
    stop_script()
    owner = Owner.new()
    owner:call(script)
  end

  --- Changes the drive, and returns what is written to it in that many seconds.
  local function after(seconds, changes)
    writes = {}
    for name, value in pairs(changes or {}) do drive[name] = value end
    support.run_for(seconds)
    support.take_log()
    return table.concat(writes, " ")
  end

  before_each(function()
    support.freeze()
    owner, drive = nil, { runs = false, level = 50.0 }
    support.after_test(stop_script)
    restart()
  end)

  it("sets it again if the drive forgets it between two polls, at most every 10 s", function()
    assert.equal("start", after(30, { level = 10.0 }))
    assert.equal("start", after(2, { level = 50.0, runs = false }))
    assert.equal("", after(8, { runs = false }))
    assert.equal("start", after(60))
  end)

  it("stops a pump that it finds running at the stop level, with no state stored", function()
    assert.equal("", after(30, { runs = true }))
    assert.equal("stop", after(30, { level = 80.0 }))
  end)

  it("lets a pump that was started by hand run up to the stop level, even after a restart", function()
    after(3, { level = 10.0 })
    after(3, { level = 90.0 })
    for _ = 1, 2 do
      after(3, { level = 50.0 })
      assert.equal("", after(30, { runs = true }))
      assert.equal("stop", after(30, { level = 80.0 }))
      assert.equal("stop", after(30, { runs = true }))
      restart()
    end
  end)

  it("does not start the pump again while its sensor is dead", function()
    after(3, { level = 10.0 })
    after(3, { is_blind = true })
    assert.equal("", after(60, { runs = false }))
    assert.equal("start", after(60, { is_blind = false }))
  end)

  it("stops the pump again if it is back on before a poll has seen it stop", function()
    after(3, { level = 10.0 })
    assert.equal("stop", after(1, { level = 90.0 }))
    assert.equal("stop", after(30, { runs = true }))
  end)

  it("does not repeat a pulse, which the drive ends by itself", function()
    assert.equal("start", after(60, { level = 10.0, is_pulse = true }))
  end)

  it("does not undo a stop that was written through the tree", function()
    after(3, { level = 10.0 })
    assert(tree:set("drive.run", false))
    assert.equal("", after(60))
  end)

  it("leaves the coil alone once it is cancelled", function()
    after(3, { level = 10.0 })
    watcher:cancel()
    assert.equal("", after(60, { runs = false }))
  end)
end)
