local clock = require "m2m.loop.clock"
local fake = require "m2m.test.clock"
local jobs = require "m2m.loop.jobs"
local loop = require "m2m.loop"
local m2m = require "m2m"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

local function own(handle)
  support.after_test(function() resources.close_handle(handle) end)
  return resources.handle(handle)
end

describe("the fake clock", function()
  local start, seen

  local function note() seen[#seen + 1] = clock.now() - start end

  before_each(function()
    fake.freeze()
    start, seen = clock.now(), {}
  end)

  it("fires each timer in order and at its own time, up to the very end", function()
    for _, delay in ipairs { 3600, 0.25, 7, 3601, 0 } do m2m.after(delay, note) end
    m2m.after(5, note):cancel()
    fake.advance(3600)
    assert.same({ 0, 0.25, 7, 3600 }, seen)
    fake.advance(10)
    assert.same({ 3601, 3610 }, { seen[5], clock.now() - start })
  end)

  it("lets a task sleep through a day, a minute at a time, with no drift", function()
    local _ <close> = m2m.spawn(function()
      while true do note(m2m.sleep(60)) end
    end)
    fake.advance(86400)
    assert.same({ 1440, 86400 }, { #seen, seen[1440] })
  end)

  it("reaches a timer whose time is no whole millisecond, never early and at most one late", function()
    for n = 1, 500 do
      start, seen = clock.now(), {}
      m2m.after(n / 777, note)
      fake.advance(n / 777)
      assert.is_true(start + seen[1] >= start + n / 777 and seen[1] < n / 777 + 0.00102)
    end
  end)

  it("fires timers late after a jump", function()
    m2m.after(1, note)
    fake.jump(5)
    fake.advance(0)
    assert.same({ 5 }, seen)
  end)

  it("takes the wall clock along, until that is given back", function()
    support.set_wall(1000)
    m2m.after(60, function() seen = { clock.wall(), clock.uptime() - start } end)
    fake.advance(100)
    assert.same({ 1060, 60 }, seen)
    fake.set_wall(nil)
    assert.near(os.time(), clock.wall(), 5)
  end)

  it("runs on from where it was once thawed, and wakes the loop in time", function()
    fake.thaw()
    m2m.after(1000.02, note)
    fake.advance(1000)
    assert.is_false(fake.is_frozen())
    assert.is_true(clock.now() >= start + 1000)
    while not seen[1] do loop.turn(true) end
    assert.is_true(seen[1] < 1100)
  end)

  it("finishes chains of jobs, of timers that are due and of closing handles before time moves", function()
    local function chain(step)
      local left = 3000
      local function link()
        left = left - 1
        if left == 0 then note() else step(link) end
      end
      link()
    end
    for _, step in ipairs {
      function(link) jobs.defer(link, true) end,
      function(link) m2m.after(0, link) end,
      function(link) uv.new_timer():close(link) end,
    } do
      chain(step)
      fake.advance(1)
    end
    assert.same({ 0, 1, 2 }, seen)
  end)

  it("finishes an exchange of datagrams before time moves, though no handle keeps the loop alive", function()
    local socket, left = own(uv.new_udp()), 500
    assert(socket:bind("127.0.0.1", 0))
    local function send() assert(socket:try_send("x", "127.0.0.1", socket:getsockname().port)) end
    socket:recv_start(function(_, bytes)
      left = left - #(bytes or "")
      if bytes then (left == 0 and note or send)() end
    end)
    socket:unref()
    m2m.after(1, send)
    fake.advance(2)
    assert.same({ 1 }, seen)
  end)

  it("delivers what TCP holds back until an acknowledgement comes", function()
    local listener = raw.listen()
    local near, far = raw.connect(listener.address), listener.accept()
    near.handle:nodelay(false)
    for _ = 1, 50 do
      near:send "a"
      near:send "b"
      fake.advance(0)
      assert.equal("ab", far.buffer)
      far.buffer = ""
      far:send "c" -- an end that answers starts to delay its acknowledgements
      fake.advance(0)
    end
  end)

  it("is idle while a peer reads nothing, and moves all once it does", function()
    local listener = raw.listen()
    local near, far, count = raw.connect(listener.address), listener.accept(), 0
    far.handle:read_stop()
    near:send(("x"):rep(32 << 20))
    fake.advance(0)
    assert.is_true(near.handle:get_write_queue_size() > 0)
    far.handle:read_start(function(_, bytes) count = count + #(bytes or "") end)
    fake.advance(0)
    assert.equal(32 << 20, count)
  end)

  it("delivers what is on its way through a pseudo-terminal", function()
    local script = support.file("pty.lua", [[
      local fake, uv = require "m2m.test.clock", require "luv"
      local ends, count = { tonumber(arg[1]), tonumber(arg[2]) }, 0
      fake.install()
      for _, fd in ipairs(ends) do
        local pipe = require("m2m.loop.resources").handle(uv.new_pipe(false))
        pipe:open(fd)
        pipe:read_start(function(_, bytes) count = count + #bytes end)
      end
      for n = 1, 2000 do
        uv.fs_write(ends[n % 2 + 1], "x")
        fake.advance(0)
        assert(count == n, "a byte came late")
      end]])
    local status, _, err = process.start { "/usr/bin/python3", "-c", table.concat({
      "import os, sys, tty", "ends = os.openpty()", "tty.setraw(ends[1])", "for fd in ends: os.set_inheritable(fd, True)",
      "os.execvp('lua5.4', ['lua5.4', sys.argv[1], *map(str, ends)])",
    }, "\n"), script }:wait()
    assert.equal(0, status, err)
  end)

  it("waits for the system to look a name up, but not for a resolver that waits for the clock", function()
    m2m.spawn(function() note(assert(resolve.addresses "localhost")) end)
    fake.advance(1)
    local lookup = resolve.lookup
    support.after_test(function() resolve.lookup = lookup end)
    function resolve.lookup(_, done) m2m.after(20, function() done "EAI_AGAIN" end) end
    m2m.spawn(function() note(resolve.addresses "slow.test") end)
    fake.advance(30)
    assert.same({ 0, 21 }, seen)
  end)

  it("says what keeps the loop from being idle, and can be used afterwards", function()
    local patience, spinning = fake.patience, true
    support.after_test(function() fake.patience = patience end)
    local function spin() return spinning and jobs.defer(spin, true) end
    local function assert_stuck(reason)
      fake.patience = 0.02
      assert.has_error(function() fake.advance(1) end, "the loop is not idle after 0.02 s of real time: " .. reason)
      fake.patience = patience
    end
    spin()
    assert_stuck "jobs keep being deferred"
    spinning = false
    local sleeper = m2m.spawn(function() while true do m2m.sleep(0) end end)
    assert_stuck "timers keep coming due"
    sleeper:cancel()
    local idler = own(uv.new_idle())
    idler:start(function() end)
    assert_stuck "libuv keeps having callbacks to make"
    idler:stop()
    fake.advance(1)
    assert.equal(1, clock.now() - start)
  end)

  it("refuses to go back, to go on for ever, and to be advanced by a task", function()
    support.raises("0 or more", function() fake.advance(-1) end)
    support.raises("0 or more", function() fake.jump(-1) end)
    support.raises("must be finite", function() fake.advance(math.huge) end)
    m2m.spawn(function() seen = { pcall(fake.advance, 1) } end):join()
    assert.matches("from inside a task", seen[2])
  end)
end)

describe("a deadline that is one rounding error ahead of the fake clock", function()
  it("comes", function()
    local now = require("m2m.loop.clock").now
    support.freeze()
    support.advance(280000000 - now())
    for _ = 1, 50 do
      local deadline, has_come = nil, false
      local function ring()
        deadline = deadline or now() * (1 + 2 ^ -52)
        has_come = now() >= deadline
        if not has_come then loop.at(deadline, ring) end
      end
      loop.at(now() + 0.0071, ring)
      support.run_for(0.02)
      assert.is_true(has_come)
    end
  end)
end)
