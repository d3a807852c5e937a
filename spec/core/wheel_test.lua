local core = require "m2m.core"
local data = require "spec.support.data"
local lu = require "luaunit"

local tests = {}

-- Half a tick keeps the conversion from seconds away from rounding.
local function deadline_at(tick) return (tick - 0.5) / 1000 end
local function time_at(tick) return (tick + 0.5) / 1000 end

local function by_deadline(a, b)
  if a.tick ~= b.tick then return a.tick < b.tick end
  return a.serial < b.serial
end

local function run_against_sorted_list(seed)
  math.randomseed(seed)
  local wheel, model, now = core.wheel(), {}, 0
  for serial = 1, data.rounds(1500) do
    local choice, span = math.random(10), math.random(0, 1 << math.random(0, seed % 34))
    if choice <= 6 then
      local entry = { tick = now + span, serial = serial }
      entry.timer = wheel.add(deadline_at(entry.tick), entry)
      model[#model + 1] = entry
      table.sort(model, by_deadline)
    elseif choice <= 8 and model[1] then
      lu.assertTrue(table.remove(model, math.random(#model)).timer:cancel())
    else
      now = now + span // 8
      while model[1] and model[1].tick <= now do
        lu.assertEquals(wheel.pop(time_at(now)).serial, table.remove(model, 1).serial)
      end
      lu.assertNil(wheel.pop(time_at(now)))
    end
    lu.assertEquals(wheel.count(), #model)
    lu.assertTrue(model[1] and wheel.next() < time_at(model[1].tick) or not model[1] and not wheel.next())
  end
end

function tests.test_it_agrees_with_a_sorted_list()
  for seed = 1, 34, 3 do run_against_sorted_list(seed) end
end

function tests.test_a_timer_is_never_early()
  local wheel = core.wheel()
  wheel.add(1.0004, "due")
  lu.assertNil(wheel.pop(1.0003))
  lu.assertEquals(wheel.pop(1.0011), "due")
end

function tests.test_a_far_timer_needs_one_wake_up()
  local wheel = core.wheel()
  for _, deadline in ipairs { 0.07, 5, 300, 86400, 86400 * 365 } do wheel.add(deadline, deadline) end
  for _ = 1, 5 do
    local time = wheel.next()
    lu.assertAlmostEquals(wheel.pop(time), time, 0.002)
  end
end

function tests.test_odd_deadlines_are_clamped()
  local wheel = core.wheel()
  wheel.pop(100)
  wheel.add(math.huge, "never")
  wheel.add(-5, "past")
  lu.assertEquals(wheel.pop(100), "past")
  lu.assertNil(wheel.pop(1e9))
end

function tests.test_a_pending_timer_outlives_its_handle_and_cancels_once()
  local wheel = core.wheel()
  wheel.add(1, { "kept" })
  local cancelled = wheel.add(1, "cancelled")
  collectgarbage()
  lu.assertEquals({ cancelled:cancel(), cancelled:cancel() }, { true, false })
  lu.assertEquals(wheel.pop(2), { "kept" })
  lu.assertErrorMsgContains("timer expected", cancelled.cancel, core.wheel().add(1, 1))
end

require "spec.support.luaunit"(tests)
