-- What most specs need: a fake clock, a captured log, temporary folders, and a clean
-- slate for each test.

local Future = require "m2m.loop.future"
local busted = require "busted"
local clock = require "m2m.test.clock"
local directory = require "m2m.state.directory"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local support = { logged = {}, BUILD = assert(os.getenv "M2M_BUILD", "run the tests with `make test`") }

clock.install()

--- From here to the test's end, only `advance` and `run_for` move the clock.
support.freeze = clock.freeze

--- Jumps: the timers on the way fire late, and what they start may not have finished.
function support.advance(seconds)
  clock.jump(seconds)
  for _ = 1, 3 do loop.turn(false) end
end

--- Lets that much fake time pass. Each timer fires at its own time, and the loop is idle at the end.
support.run_for = clock.advance

--- Lets this process finish all that it can do without time passing. That proves nothing about another.
function support.idle()
  clock.advance(0)
end

--- Until the test's end, the wall clock reads this, and runs on with the monotonic one.
function support.set_wall(time)
  clock.set_wall(time)
  support.after_test(clock.set_wall)
end

function support.range(first, last)
  local numbers = {}
  for n = first, last do numbers[#numbers + 1] = n end
  return numbers
end

--- Runs the loop for some real milliseconds, even while the clock is frozen.
local function pause(milliseconds)
  local timer, rung = resources.handle(uv.new_timer()), Future.new()
  uv.update_time()
  timer:start(milliseconds, 0, function()
    rung:resolve()
    uv.stop()
  end)
  rung:wait()
  resources.close_handle(timer)
end

--- Runs the loop until the condition holds, and returns its value. It looks every millisecond. With `may_slow_down`
--- it looks less often as the wait grows, which suits a condition that stays true and that does no work.
function support.eventually(condition, seconds, may_slow_down)
  local started = clock.real_now()
  while true do
    local value = condition()
    if value then return value end
    local waited = clock.real_now() - started
    assert(waited < (seconds or 10), "the condition never held")
    pause(may_slow_down and math.min(1 + math.floor(waited * 20), 25) or 1)
  end
end

--- How often a process has gone to sleep, if it sleeps now.
local function sleeps_of(pid)
  local file <close> = assert(io.open(("/proc/%d/status"):format(pid)))
  local status = assert(file:read "a")
  return status:find "\nState:%s*S" and status:match "\nvoluntary_ctxt_switches:%s*(%d+)"
end

--- Waits until a process with one thread has slept all through an `idle`. Input would have woken it, so neither
--- has anything left to say to the other, until a timer fires.
function support.idle_with(pid, seconds)
  support.eventually(function()
    local before = sleeps_of(pid)
    support.idle()
    return before and sleeps_of(pid) == before
  end, seconds)
end

function log.sink(level, message)
  table.insert(support.logged, level .. " " .. message)
end

--- Takes all that was logged so far.
function support.take_log()
  local text = table.concat(support.logged, "\n")
  support.logged = {}
  return text
end

local cleanups = {}

function support.after_test(fn)
  cleanups[#cleanups + 1] = fn
end

--- Starting `rm` would take longer than many a test does.
local function remove(path)
  local found = uv.fs_lstat(path)
  if not found or found.type ~= "directory" then return uv.fs_unlink(path) end
  local entries = uv.fs_scandir(path)
  if entries then
    for name in uv.fs_scandir_next, entries do remove(path .. "/" .. name) end
  end
  return uv.fs_rmdir(path)
end

function support.folder()
  local path = assert(uv.fs_mkdtemp(uv.os_tmpdir() .. "/m2m-spec-XXXXXX"))
  support.after_test(function() remove(path) end)
  return path
end

function support.file(name, content)
  local path = support.folder() .. "/" .. name
  assert(assert(io.open(path, "wb")):write(content)):close()
  return path
end

--- Asserts that misuse is raised with this text, and blames a line of a spec.
function support.raises(text, fn)
  local succeeded, message = pcall(fn)
  busted.assert.is_false(succeeded)
  busted.assert.matches(text, message, 1, true)
  busted.assert.matches("^spec/[%w_/]+%.lua:%d+:", message)
end

--- Asserts that a call failed with this code, and returns its message.
function support.fails(code, result, message, actual)
  busted.assert.same({ nil, code }, { result, actual }, tostring(message))
  return message
end

busted.before_each(function()
  directory.chosen = support.folder()
  support.advance(11) -- past the window of the log's limit
  support.logged = {}
end)

busted.after_each(function()
  clock.thaw()
  resources.close_all()
  while cleanups[1] do table.remove(cleanups)() end
  support.advance(0)
  -- A test that means to cause an error takes the log.
  busted.assert.is_nil(("\n" .. support.take_log()):match "\nerror .*")
end)

return support
