local directory = require "m2m.state.directory"
local m2m = require "m2m"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

local HOUR, DAY = 3600, 86400
local NOON = os.time { year = 2027, month = 1, day = 4, hour = 12 }

describe("a cron job with catch_up", function()
  local jobs, runs

  local function stop()
    while jobs[1] do table.remove(jobs):cancel() end
    resources.close_all()
  end

  --- Restarts at that time, with that many jobs of one line, and returns how often they ran at once.
  local function boot(time, count, options)
    stop()
    support.set_wall(time)
    runs = 0
    for i = 1, count or 1 do
      jobs[i] = m2m.cron("0 3 * * *", function() runs = runs + 1 end, options or { catch_up = true })
    end
    support.idle()
    return runs
  end

  before_each(function()
    support.freeze()
    jobs = {}
    support.after_test(stop)
  end)

  it("makes up once for any runs that fell while the agent was down", function()
    assert.equal(0, boot(NOON))
    assert.equal(0, boot(NOON + 14 * HOUR))
    assert.equal(1, boot(NOON + 5 * DAY))
    assert.equal(0, boot(NOON + 5 * DAY + 60))
    assert.equal(0, boot(NOON + 9 * DAY, 1, { catch_up = false }))
  end)

  it("does not repeat a run that was on time, and writes nothing between runs", function()
    boot(NOON + 14 * HOUR)
    local function log_size() return uv.fs_stat(directory.chosen .. "/state.db-wal").size end
    local size = log_size()
    support.run_for(HOUR - 1)
    assert.same({ 0, size }, { runs, log_size() })
    support.run_for(1)
    assert.equal(1, runs)
    assert.equal(0, boot(NOON + 15 * HOUR))
  end)

  it("waits for the clock to be set, and counts nothing from 1970", function()
    for _, case in ipairs { { NOON, 0 }, { NOON + DAY, 1 } } do
      assert.equal(0, boot(12 * HOUR + 1800))
      support.set_wall(case[1])
      support.run_for(120)
      assert.equal(case[2], runs)
    end
  end)

  it("keeps two jobs of one line apart", function()
    boot(NOON, 2)
    assert.equal(1, boot(NOON + DAY, 1))
    assert.equal(1, boot(NOON + DAY, 2))
  end)

  it("is the only option", function()
    support.raises("did you mean 'catch_up'", function() m2m.cron("@daily", print, { catchup = true }) end)
  end)
end)
