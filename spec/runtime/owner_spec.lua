-- The contract of loop/owner.lua.

local Owner = require "m2m.loop.owner"
local loop = require "m2m.loop"
local raw = require "spec.support.raw"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

local function new_script()
  local owner = Owner.new()
  support.after_test(function() owner:close() end)
  return owner, function(name) return owner:copy_of(require(name)) end
end

describe("an owner", function()
  local owner, import, m2m, fired

  local function note(name)
    return function() fired[#fired + 1] = name end
  end

  before_each(function()
    support.freeze()
    support.set_wall(1800000000)
    owner, import = new_script()
    m2m, fired = import "m2m", {}
  end)

  it("closes all that the public modules make for it, and then nothing keeps the loop running", function()
    local marathon, m3da, mmp = import "m2m.marathon", import "m2m.m3da", import "m2m.mmp"
    local tree = m2m.tree { x = 1 }
    tree:watch("x", note "watcher", { above = 5, hold = 9 })
    local client = assert(marathon.connect(marathon.serve(tree, { listen = "udp://:0", exchange = { [100] = "x" } }).address))
    assert(marathon.mirror(tree, client, { path = "far", exchange = { [100] = "x" } }))
    local uplink = assert(m3da.uplink(tree, { server = m3da.listen("tcp://:0").address, id = "a" }))
    uplink:report("x", { period = 1 })
    local bus = assert(mmp.broker { listen = "tcp://:0" }).address
    mmp.expose(tree, assert(mmp.connect(bus, { name = "a" })))
    mmp.mount(tree, "bus", assert(mmp.connect(bus, { name = "b" })), "a")
    m2m.after(9, note "after")
    m2m.every(9, note "every")
    m2m.cron("* * * * *", note "cron")
    m2m.spawn(m2m.sleep, 9)
    support.run_for(1)
    assert.equal(11, #owner:list())
    owner:close()
    tree:set("x", 6)
    support.run_for(100)
    assert.same({ {}, {}, false }, { fired, resources.list(), loop.turn(false) })
  end)

  it("gets a kind of resource that nobody has told it of", function()
    local module = Owner.per_script { open = function() return resources.add { close = note "closed" } end }
    local mine, shared = owner:copy_of(module).open(), module.open()
    assert.same({ mine }, owner:list())
    owner:close()
    assert.same({ "closed" }, fired)
    resources.remove(mine)
    resources.remove(shared)
  end)

  it("leaves another's timers and tasks, also those made in its own handlers and in luv's callbacks", function()
    local other = select(2, new_script()) "m2m"
    m2m.after(0, function() other.after(2, note "from a timer") end)
    local timer = resources.handle(uv.new_timer())
    timer:start(0, 0, function()
      other.every(3, note "from luv")
      m2m.after(2, note "its own")
      resources.close_handle(timer)
    end)
    other.spawn(function() other.sleep(1) note "task"() end)
    support.run_for(0.5)
    owner:close()
    support.run_for(3)
    assert.same({ "task", "from a timer", "from luv" }, fired)
  end)

  it("holds its timers in order while it is paused, and one that is cancelled meanwhile stays so", function()
    local beat, job = m2m.every(1, note "cancelled"), m2m.cron("* * * * *", note "cancelled")
    m2m.after(2, note "second")
    m2m.after(1, note "first")
    owner:pause()
    m2m.after(3, note "third")
    support.run_for(120)
    assert.same({ {}, true, true, false }, { fired, beat:cancel(), job:cancel(), beat:cancel() })
    owner:resume()
    support.run_for(120)
    assert.same({ "first", "second", "third" }, fired)
  end)

  it("that is retired starts nothing, but a task that is waited for ends as usual", function()
    local awaited = m2m.spawn(function() m2m.sleep(1) return "done" end)
    local waiter = require("m2m").spawn(awaited.join, awaited)
    local unwanted = m2m.spawn(m2m.sleep, 1)
    m2m.after(1, note "before")
    owner:retire()
    assert.is_false(m2m.after(0, note "after"):cancel())
    m2m.every(3600, note "every")
    support.run_for(2)
    assert.same({ {}, "done", false }, { fired, waiter:join(0), loop.turn(false) })
    support.fails("cancelled", unwanted:join(0))
  end)

  it("ends the handlers that sleep for it, then or later, before it closes what they use", function()
    local server = assert(import("m2m.m3da").listen "tcp://:0")
    local function handler(delay)
      local _ <close> = setmetatable({}, { __close = function() note(resources.is_open(server))() end })
      require("m2m").sleep(delay)
      while true do m2m.sleep(1) end
    end
    for _, delay in ipairs { 0, 0, 5 } do require("m2m").spawn(handler, delay) end
    support.run_for(2)
    owner:close()
    support.run_for(10)
    assert.same({ true, true, false }, fired)
  end)

  it("that is closed lets a late caller open nothing for longer than the call", function()
    owner:close()
    local where = raw.vacant_address()
    assert(import("m2m.m3da").listen(where))
    support.fails("cancelled", m2m.spawn(m2m.sleep, 1):join(0))
    support.idle()
    assert(require("m2m.m3da").listen(where))
  end)

  it("lets a call that waits for something else return, and then closes what that has made", function()
    local module = Owner.per_script { open = function()
      local made = resources.add { close = function(self) return resources.remove(self) and note "closed"() end }
      require("m2m.loop.timers").sleep(5)
      return resources.is_open(made)
    end }
    local caller = require("m2m").spawn(owner:copy_of(module).open)
    owner:close()
    support.run_for(5.1)
    assert.same({ true, { "closed" } }, { caller:join(0), fired })
  end)

  it("is no longer the running one after a call that raised", function()
    support.raises("m2m.every: 'seconds'", function() m2m.every(-1, print) end)
    assert.is_nil(Owner.running())
  end)

  it("does not own the state that scripts share", function()
    m2m.tree { kept = { value = 1, persist = true } }
    local other = require("m2m").tree { kept = { value = 1, persist = true } }
    assert.equal(1, #owner:list())
    owner:close()
    assert(other:set("kept", 2))
  end)
end)
