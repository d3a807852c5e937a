-- The process that a script has: its three streams, its end, and its signals.

local Channel = require "m2m.net.channel"
local Future = require "m2m.loop.future"
local Owner = require "m2m.loop.owner"
local Stream = require "m2m.net.script_stream"
local check = require "m2m.base.check"
local resources = require "m2m.loop.resources"
local spawn = require "m2m.loop.spawn"
local uv = require "luv"

---@class m2m.Process: m2m.Resource
---@field pid integer
---@field stdin m2m.ScriptStream
---@field stdout m2m.ScriptStream
---@field stderr m2m.ScriptStream
---@field program string
---@field child m2m.Child
---@field output_ended m2m.Future
local Process = { __name = "m2m.process" }
Process.__index = Process

-- More than a pipe can hold, so that the end of a program's output is reached with nobody reading it.
local LAST_OUTPUT = 2 << 20

local SIGNAL_NAME = check.one_of("TERM", "KILL", "INT", "HUP", "QUIT", "USR1", "USR2", "STOP", "CONT")
local SIGNAL_NUMBER = check.integer(1, 64)
local SIGNAL = check.expect(SIGNAL_NAME.wanted .. ", or a signal's number", function(signal)
  return SIGNAL_NAME.test(signal) or SIGNAL_NUMBER.test(signal)
end)

---@param command m2m.Command
---@param max_line? integer
---@return m2m.Process?
---@return string? message
---@return string? code
function Process.start(command, max_line)
  local start = Owner.surroundings().start_process or require("m2m.process.child").start
  local child, message, code = start(command)
  if not child then return nil, message, code end
  local program = command.argv[1]
  local function stream(name)
    return Stream.new(Channel.new(("the %s of %s"):format(name, program), child[name]), max_line)
  end
  local self = setmetatable({
    child = child, pid = child.pid, program = program, output_ended = Future.new(),
    stdin = stream "stdin", stdout = stream "stdout", stderr = stream "stderr",
  }, Process)
  local stdout, stderr = self.stdout.channel, self.stderr.channel
  stderr.keeps_latest = true
  function stdout.on_finish()
    if stdout.ending and stderr.ending then self.output_ended:resolve(true) end
  end
  stderr.on_finish = stdout.on_finish
  resources.add(self)
  spawn(self.release_at_end, self)
  return self
end

---A process that has ended needs no `close`, and its output can still be read.
---@private
function Process:release_at_end()
  self.child.exit:wait()
  for _, channel in ipairs { self.stdout.channel, self.stderr.channel } do
    if not channel.keeps_latest then channel.read_ahead = channel.read_ahead + LAST_OUTPUT end
    channel:set_paused(false)
  end
  self.output_ended:wait()
  self:release()
end

---@private
function Process:release()
  resources.remove(self)
  for _, stream in ipairs { self.stdin, self.stdout, self.stderr } do
    stream.channel.connection = nil
    stream.channel:on_end "the process has ended"
  end
  self.child:stop()
end

---@param timeout? number
---@return integer? status
---@return integer|string|nil signal that ended it, or else a message
---@return string? code
function Process:wait(timeout)
  if timeout ~= nil then check.argument("process:wait", "timeout", timeout, check.seconds) end
  local exit = self.child.exit
  -- A loop that starts a program again and again must let the others run, even if that ends at once.
  if exit.results then Future.new():wait(0) end
  local _, _, code = exit:wait(timeout)
  if code == "timeout" then return nil, self.program .. " is still running", code end
  return exit:wait()
end

---@param signal? string|integer
---@return boolean was_running
function Process:kill(signal)
  if type(signal) == "string" then signal = signal:upper():gsub("^SIG", "") end
  signal = check.argument("process:kill", "signal", signal or "TERM", SIGNAL)
  local number = uv.constants["SIG" .. signal] or signal --[[@as integer]]
  if resources.is_open(self) then self.child:signal(number) end
  return not self.child.exit.results
end

function Process:close()
  self:release()
  for _, stream in ipairs { self.stdin, self.stdout, self.stderr } do stream:close() end
end

Process.__close = Process.close
check.methods(Process, "process", "wait kill close")

return Process
