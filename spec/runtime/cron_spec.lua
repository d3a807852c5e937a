local clock = require "m2m.loop.clock"
local cron = require "m2m.loop.cron"
local m2m = require "m2m"
local process = require "spec.support.process"
local support = require "spec.support"

local HOUR, DAY = 3600, 86400

local function at(text)
  local year, month, day, hour, min, sec = text:match "^(%d+)-(%d+)-(%d+) (%d+):(%d+):?(%d*)$"
  return os.time { year = year, month = month, day = day, hour = hour, min = min, sec = tonumber(sec) or 0 }
end

describe("a cron line", function()
  local function firings(line, count)
    local schedule, time, found = cron.check("test", "line", line), at "2027-01-01 00:00", {}
    for i = 1, count do
      time = schedule:next(time)
      found[i] = os.date("%y-%m-%d %H:%M", time)
    end
    return table.concat(found, ", ")
  end

  it("has lists, ranges, steps and names", function()
    assert.equal("27-01-01 00:01, 27-01-01 00:02", firings("* * * * *", 2))
    assert.equal("27-01-01 00:25, 27-01-01 00:50, 27-01-01 01:00", firings("*/25 * * * *", 3))
    assert.equal("27-01-01 00:50, 27-01-01 00:55, 27-01-01 01:50", firings("50/5 * * * *", 3))
    assert.equal("27-01-01 08:05, 27-01-01 12:05, 27-01-01 23:05", firings(" 05\t8-14/4,23 * * * ", 3))
    assert.equal("27-02-01 09:00, 27-02-02 09:00, 27-02-08 09:00", firings("0 9 * FEB-march Mon-tuesday", 3))
    assert.equal("27-01-02 00:00, 27-01-03 00:00, 27-01-09 00:00", firings("0 0 * * sat-sun", 3))
    assert.equal("28-02-29 00:00, 32-02-29 00:00", firings("0 0 29 2 *", 2))
  end)

  it("takes 0 and 7 for Sunday, and has nicknames", function()
    for line, first in pairs {
      ["0 0 * * 0"] = "27-01-03 00:00", ["0 0 * * 7"] = "27-01-03 00:00", ["@weekly"] = "27-01-03 00:00",
      ["@hourly"] = "27-01-01 01:00", ["@daily"] = "27-01-02 00:00", ["@midnight"] = "27-01-02 00:00",
      ["@monthly"] = "27-02-01 00:00", ["@yearly"] = "28-01-01 00:00", ["@annually"] = "28-01-01 00:00",
    } do assert.equal(first, firings(line, 1), line) end
  end)

  it("needs either day field to match, or both if one starts with a star", function()
    assert.equal("27-01-08 00:00, 27-01-13 00:00, 27-01-15 00:00", firings("0 0 13 * fri", 3))
    assert.equal("27-01-15 00:00, 27-01-29 00:00", firings("0 0 */2 * fri", 2))
    assert.equal("27-02-01 00:00", firings("0 0 30 2 mon", 1))
  end)

  it("is misuse if it is wrong, and the error names the field", function()
    for line, problem in pairs {
      ["60 * * * *"] = "its minute must be from 0 to 59, not '60'", ["* 24 * * *"] = "its hour must be from 0 to 23",
      ["* * 0 * *"] = "its day of the month must be from 1 to 31", ["* * * mon *"] = "its month must be from 1 to 12, or a name",
      ["* * * * 8"] = "its day of the week must be", ["* 22-2 * * *"] = "its hour has the backward range 22-2",
      ["*/0 * * * *"] = "its minute must have a step from 1 to 60", ["*/90 * * * *"] = "its minute must have a step",
      ["1,,2 * * * *"] = "its minute must be a list", ["* * L * *"] = "its day of the month must be",
      [("9"):rep(30) .. " * * * *"] = "its minute must be from", ["* * * *"] = "needs 5 fields", [""] = "and has 0",
      ["0 * * * * *"] = "and has 6", ["@reboot"] = "none of @hourly", ["0 0 30 2 *"] = "would never fire",
      ["0 0 31 apr,jun */2"] = "would never fire",
    } do support.raises(problem, function() m2m.cron(line, print) end) end
    support.raises("m2m.cron: 'line' must be a string", function() m2m.cron(5, print) end)
    support.raises("m2m.cron: 'fn' must be a function", function() m2m.cron "@daily" end)
    support.raises("uplink: bad 'when' \"x\"", function() cron.check("uplink", "when", "x") end)
  end)
end)

describe("daylight saving", function()
  --- Runs the jobs on a fake clock in that zone, and gives the local times at which each ran.
  local function runs(zone, from, hours, ...)
    local status, out, err = process.lua(([[
      local clock, loop, m2m = require "m2m.loop.clock", require "m2m.loop", require "m2m"
      local now, runs = 0, {}
      function clock.now() return now end
      function clock.wall() return %d + now end
      for i, line in ipairs { "%s" } do
        runs[i] = {}
        m2m.cron(line, function() table.insert(runs[i], os.date("%%H:%%M%%z", clock.wall())) end)
      end
      while now < %d do
        now = now + 60
        loop.turn(false)
      end
      for _, times in ipairs(runs) do print(table.concat(times, " ")) end]])
      :format(from, table.concat({ ... }, '", "'), hours * HOUR), { TZ = zone }):wait()
    assert.same({ 0, "" }, { status, err })
    local lines = {}
    for line in out:gmatch "(.-)\n" do lines[#lines + 1] = line end
    return lines
  end

  local SPRING, AUTUMN = 1806195600, 1824944400 -- in Europe, in 2027

  it("leaves no gap in spring, and runs a job of the missing hour once", function()
    assert.same({
      "01:20+0100 01:40+0100 03:00+0200 03:20+0200 03:40+0200 04:00+0200", "01:30+0100 03:30+0200", "03:00+0200",
      "03:00+0200 03:30+0200", "03:00+0200 04:00+0200",
    }, runs("Europe/Paris", SPRING - HOUR, 2, "*/20 * * * *", "30 * * * *", "30 2 * * *", "0,30 2,3 * * *", "0 */2 * * *"))
  end)

  it("leaves no gap in autumn, and runs a job of the repeated hour once", function()
    local every_half_hour = "02:30+0200 02:00+0100 02:30+0100 03:00+0100"
    assert.same({ every_half_hour, every_half_hour, every_half_hour, "02:30+0200" },
      runs("Europe/Paris", AUTUMN - HOUR, 2, "*/30 * * * *", "0,30 0-23 * * *", "0-59/30 1-4 * * *", "30 2 * * *"))
  end)

  it("runs a daily job once on each day around both changes", function()
    assert.same({ "02:30+0100 03:00+0200 02:30+0200" }, runs("Europe/Paris", SPRING - DAY - HOUR, 72, "30 2 * * *"))
    assert.same({ "02:30+0200 02:30+0200 02:30+0100" }, runs("Europe/Paris", AUTUMN - DAY - HOUR, 72, "30 2 * * *"))
  end)

  it("holds for a whole year, also where the change is at midnight or of half an hour", function()
    for _, zone in ipairs { "America/New_York", "America/Santiago", "America/Havana", "Australia/Lord_Howe" } do
      assert.same({ 0, "2 offsets\n", "" }, { process.lua([[
        local cron, start, offsets = require "m2m.loop.cron", 1798804800, 1
        for _, line in ipairs { "0 0 * * *", "30 0 * * *", "30 1 * * *", "15 2 * * *", "30 23 * * *" } do
          local schedule, time = cron.check("", "", line), start
          time = schedule:next(time)
          local first = os.date("*t", time).yday
          for day = first + 1, 365 do
            time = schedule:next(time)
            assert(os.date("*t", time).yday == day, line .. os.date(" %c", time))
          end
        end
        local frequent = cron.check("", "", "*/30 * * * *")
        for time = start, start + 365 * 86400, 1800 do
          assert(frequent:next(time) == time + 1800)
          if offsets == 1 and os.date("%z", time) ~= os.date("%z", start) then offsets = 2 end
        end
        print(offsets .. " offsets")]], { TZ = zone }):wait() }, zone)
    end
  end)
end)

describe("a cron job", function()
  local real_wall, ahead, looks = clock.wall, nil, nil

  local function set_clock(text)
    ahead = at(text) - clock.now()
  end

  local function pass(seconds)
    for _ = 1, seconds do support.advance(1) end
  end

  local function start(line, fn)
    local runs = {}
    local timer = m2m.cron(line, function()
      runs[#runs + 1] = os.date("%H:%M:%S", clock.wall())
      if fn then fn() end
    end)
    support.after_test(function() timer:cancel() end)
    return runs, timer
  end

  before_each(function()
    support.freeze()
    set_clock "2027-01-15 12:00:10"
    looks = {}
    function clock.wall()
      looks[clock.now()] = true
      return math.floor(clock.now() + ahead)
    end
  end)

  after_each(function() clock.wall = real_wall end)

  it("runs on time until it is cancelled, whatever its handler does", function()
    local runs, timer = start("* * * * *", function() error "boom" end)
    pass(120)
    assert.matches("boom", support.take_log())
    assert.same({ true, false }, { timer:cancel(), timer:close() })
    do local _ <close> = m2m.cron("* * * * *", error) end
    pass(120)
    assert.same({ "12:01:00", "12:02:00" }, runs)
    support.raises("call it with a colon", function() timer.cancel() end)
  end)

  it("can cancel itself", function()
    local runs, timer
    runs, timer = start("* * * * *", function() timer:cancel() end)
    pass(180)
    assert.same({ "12:01:00" }, runs)
  end)

  it("skips a run that finds its handler still waiting", function()
    local runs = start("* * * * *", function() m2m.sleep(70) end)
    pass(250)
    assert.same({ "12:01:00", "12:03:00" }, runs)
  end)

  it("realigns after 16 s forward and an hour back, and intervals are untouched", function()
    local runs, beats, began = start "*/2 * * * *", {}, clock.now()
    local _ <close> = m2m.every(100, function() beats[#beats + 1] = clock.now() - began end)
    ahead = ahead + 16
    pass(220)
    ahead = ahead - HOUR
    pass(240)
    assert.same({ "12:02:00", "12:04:00", "11:06:00", "11:08:00" }, runs)
    assert.same({ 100, 200, 300, 400 }, beats)
  end)

  it("is neither lost, nor early, nor doubled by a step at any moment near it", function()
    for _, step in ipairs { 16, -16 } do
      for before = -5, 80 do
        set_clock "2027-01-15 11:58:00"
        local runs, timer = start "*/10 * * * *"
        pass(120 - before)
        ahead = ahead + step
        pass(before + 40)
        timer:cancel()
        assert.equal(1, #runs)
        local latest = (step < 0 or before >= 40) and "12:00:00" or "12:00:16"
        assert.is_true(runs[1] >= "12:00:00" and runs[1] <= latest, runs[1])
      end
    end
  end)

  it("makes up with one run for all that a step forward skips", function()
    local frequent, fixed = start "*/10 * * * *", start "30 12 * * *"
    set_clock "2027-01-15 13:03:00"
    pass(300)
    assert.same({ 1, 1 }, { #frequent, #fixed })
  end)

  it("does not repeat a fixed time after a step back, unless it has not run or the step is large", function()
    local done, missed = start "1 12 * * *", start "0 12 * * *"
    pass(60)
    set_clock "2027-01-15 11:58:00"
    pass(300)
    assert.same({ { "12:01:00" }, { "12:00:00" } }, { done, missed })
    set_clock "2027-01-14 11:58:00"
    pass(300)
    assert.same({ "12:01:00", "12:01:00" }, done)
  end)

  it("makes up for nothing when a device that booted in 1970 learns the time", function()
    set_clock "1970-01-01 00:00:20"
    local frequent, fixed, soon, beats = start "*/5 * * * *", start "30 2 * * *", start "3 12 * * *", 0
    local _ <close> = m2m.every(60, function() beats = beats + 1 end)
    pass(30)
    set_clock "2027-01-15 12:01:30"
    pass(300)
    assert.same({ { "12:05:00" }, {}, { "12:03:00" }, 5 }, { frequent, fixed, soon, beats })
  end)

  it("runs once after the agent has stalled", function()
    local runs = start "* * * * *"
    support.advance(5 * HOUR)
    pass(60)
    assert.same({ "17:00:10", "17:01:00" }, runs)
  end)

  it("wakes an idle agent once a minute, however many there are", function()
    for _ = 1, 10 do
      start "@daily"
      pass(7)
    end
    looks = {}
    pass(600)
    local count = 0
    for _ in pairs(looks) do count = count + 1 end
    assert.equal(10, count)
  end)
end)
