-- m2m.process: other programs, run with no shell while the loop goes on.

local Buffer = require "m2m.net.buffer"
local Condition = require "m2m.loop.condition"
local Future = require "m2m.loop.future"
local Owner = require "m2m.loop.owner"
local Process = require "m2m.process.running"
local Stream = require "m2m.net.script_stream"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local resources = require "m2m.loop.resources"
local spawn = require "m2m.loop.spawn"

local process = {}

---@class m2m.RunOptions
---@field input? string
---@field timeout? number
---@field max_output? integer
---@field env? table<string, string|false>
---@field cwd? string

---@class m2m.RunResult
---@field status? integer
---@field signal? integer
---@field stdout string
---@field stderr string

local DEFAULT_TIMEOUT, DEFAULT_MAX_OUTPUT = 60, 16 << 20
-- For what the program has left in the background to close its output, and for a killed one to die.
local TIME_TO_END = 1

local WORD = check.expect("a string with no NUL, or an integer", function(value)
  return type(value) == "string" and not value:find "\0" or math.type(value) == "integer"
end)
local ARGV = check.expect('a list of the program and its arguments, as in {"ls", "-l"}', function(argv)
  return check.list.test(argv) and check.text.test(argv[1])
end)
local FOLDER = check.expect("a folder's path", function(path)
  return check.text.test(path) and WORD.test(path)
end)

local START_OPTIONS = { env = check.table, cwd = FOLDER, max_line = Stream.MAX_LINE }
local RUN_OPTIONS = {
  env = check.table, cwd = FOLDER, input = check.string, timeout = check.period,
  max_output = check.integer(1, 1 << 30),
}

---@param where string
---@param argv any
---@param options {env: table?, cwd: string?}
---@return m2m.Command
local function check_command(where, argv, options)
  local command = { argv = {}, env = {}, cwd = options.cwd and Owner.locate(options.cwd) }
  for i, word in ipairs(check.argument(where, "argv", argv, ARGV)) do
    command.argv[i] = tostring(check.argument(where, ("argv[%d]"):format(i), word, WORD))
  end
  for name, value in pairs(options.env or {}) do
    if type(name) ~= "string" or not name:find "^[^=\0]+$" then
      check.misuse("%s: 'env' must have names as its keys, as in {LANG = \"C\"}", where)
    end
    command.env[name] = value and tostring(check.argument(where, "env." .. name, value, WORD))
  end
  if argv[1]:find "/" and not options.cwd then command.argv[1] = Owner.locate(argv[1]) end
  return command
end

---@param argv (string|integer)[]
---@param options? {env: table?, cwd: string?, max_line: integer?}
---@return m2m.Process?
---@return string? message
---@return string? code
function process.start(argv, options)
  options = check.options("process.start", options, START_OPTIONS)
  return Process.start(check_command("process.start", argv, options), options.max_line)
end

---@param argv (string|integer)[]
---@param options? m2m.RunOptions
---@return m2m.Process?
---@return string? message
---@return string? code
local function start_run(argv, options)
  local command = check_command("process.run", argv, check.options("process.run", options, RUN_OPTIONS))
  Future.check_can_wait()
  return Process.start(command)
end

---A program need not read all its input, nor soon: the run's own timeout bounds this.
---@param stdin m2m.ScriptStream
---@param input? string
local function feed(stdin, input)
  if input then stdin:write(input, math.huge) end
  stdin:close()
end

---Waits until the program has ended, and closed its output.
---@param running m2m.Process
---@param options m2m.RunOptions
---@return string? reason why it did not
---@return string? code
local function await_end(running, options)
  local timeout, max = options.timeout or DEFAULT_TIMEOUT, options.max_output or DEFAULT_MAX_OUTPUT
  local stdout, stderr, changed = running.stdout.channel, running.stderr.channel, Condition.new()
  local function notify() changed:notify() end
  for _, channel in ipairs { stdout, stderr } do
    channel.on_change, channel.read_ahead, channel.keeps_latest = notify, max, false
  end
  local function try(future)
    if stdout:unread() + stderr:unread() <= max then return future.results end
    return nil, ("it wrote more than %d bytes"):format(max), "too_large"
  end
  local _ <close> = spawn(function()
    running.child.exit:wait()
    notify()
  end)
  local _, reason, code = changed:wait(clock.now() + timeout, try, running.child.exit)
  if code == "timeout" then return ("it did not end in %g s"):format(timeout), code end
  if not code then _, reason, code = changed:wait(clock.now() + TIME_TO_END, try, running.output_ended) end
  if code == "too_large" then return reason, code end
end

---@param running m2m.Process
---@return m2m.RunResult
local function take_output(running)
  return {
    stdout = running.stdout.channel:take(Buffer.take) or "",
    stderr = running.stderr.channel:take(Buffer.take) or "",
  }
end

---@param options? m2m.RunOptions
---@param running? m2m.Process
---@param ... any why there is none
---@return m2m.RunResult?
---@return string? message
---@return string? code
---@return m2m.RunResult? output so far, after a timeout
local function finish_run(options, running, ...)
  if not running then return nil, ... end
  local _ <close> = running
  options = options or {}
  local _ <close> = spawn(feed, running.stdin, options.input)
  local reason, code = await_end(running, options)
  if running.stdout.is_closed then reason, code = "its script has ended", "closed" end
  if reason then
    if resources.is_open(running) then running:kill "KILL" end
    running.child.exit:wait(TIME_TO_END)
    local message = ("killed %s: %s"):format(running.program, reason)
    return nil, message, code, code == "timeout" and take_output(running) or nil
  end
  local status, signal, problem = running.child.exit:wait()
  if not status then return nil, signal, problem end
  return check.merge(take_output(running), { status = status, signal = signal })
end

---@param argv (string|integer)[]
---@param options? m2m.RunOptions
---@return m2m.RunResult?
---@return string? message
---@return string? code
---@return m2m.RunResult? output so far, after a timeout
function process.run(argv, options)
  return finish_run(options, start_run(argv, options))
end

-- An owner closes nothing of a call that is still running, so `run` waits outside of its call.
return Owner.per_script(process, function(owner)
  local function run(argv, options) return finish_run(options, owner:call(start_run, argv, options)) end
  return { run = run }
end)
