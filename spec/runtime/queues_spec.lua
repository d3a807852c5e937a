-- m2m.queue and m2m.lock.

local m2m = require "m2m"
local process = require "spec.support.process"
local support = require "spec.support"

describe("a queue", function()
  it("gives values in order, up to its limit, and until it is closed and empty", function()
    local queue = m2m.queue { limit = 2 }
    support.fails("timeout", queue:take(0))
    assert(queue:put(false) and queue:put "second")
    support.fails("full", queue:put "third")
    support.raises("'value' must be a value", function() queue:put(nil) end)
    queue:close()
    support.fails("closed", queue:put "late")
    assert.same({ false, "second" }, { queue:take(), queue:take() })
    support.fails("closed", queue:take())
  end)

  it("serves its takers in order, and loses no value to one that is cancelled", function()
    local queue, takers = m2m.queue(), {}
    for i = 1, 4 do takers[i] = m2m.spawn(queue.take, queue) end
    queue:put "a"
    queue:put "b"
    takers[1]:cancel()
    assert.same({ "a", "b" }, { takers[2]:join(1), takers[3]:join(1) })
    queue:close()
    support.fails("closed", takers[4]:join(1))
  end)

  it("wakes its taker at once from a luv timer, while the loop has nothing else to wake for", function()
    assert.same({ 0, "tick\n", "" }, { process.lua [[
      local m2m, uv = require "m2m", require "luv"
      local queue, far = m2m.queue(), uv.new_timer()
      far:start(1e6, 0, print)
      m2m.sleep(0)
      uv.new_timer():start(0, 0, function() queue:put "tick" end)
      print(m2m.spawn(queue.take, queue):join())
      os.exit(0)]]:wait() })
  end)
end)

describe("a lock", function()
  it("is held by one task at a time, in the order of asking", function()
    local lock, events = m2m.lock(), {}
    for i = 1, 3 do
      m2m.spawn(function()
        local _ <close> = assert(lock:hold())
        table.insert(events, i)
        m2m.sleep(4 - i)
        table.insert(events, -i)
      end)
    end
    support.run_for(7)
    assert.same({ 1, -1, 2, -2, 3, -3 }, events)
  end)

  it("passes over those that time out or are cancelled, and is released only once", function()
    local lock = m2m.lock()
    local first = assert(lock:hold(0))
    support.fails("timeout", lock:hold(0))
    local cancelled, patient = m2m.spawn(lock.hold, lock), m2m.spawn(lock.hold, lock)
    first:close()
    cancelled:cancel()
    local second = assert(patient:join(1))
    first:close()
    support.fails("timeout", lock:hold(0))
    second:close()
    assert(lock:hold(0))
  end)
end)
