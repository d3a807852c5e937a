-- Runs programs as a user would, while this process's own loop goes on.

local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

local process = { M2M = support.BUILD .. "/bin/m2m" }

local Process = {}
Process.__index = Process

local function environment(changes)
  local variables, list = uv.os_environ(), {}
  variables.M2M_STATE = require("m2m.state.directory").chosen .. "/child"
  for name, value in pairs(changes or {}) do variables[name] = value or nil end
  for name, value in pairs(variables) do list[#list + 1] = name .. "=" .. value end
  return list
end

local function capture(self, name)
  local pipe = resources.handle(uv.new_pipe(false))
  self[name], self.open = "", self.open + 1
  return pipe, function(_, bytes)
    if bytes then
      self[name] = self[name] .. bytes
    else
      self.open = self.open - 1
      resources.close_handle(pipe)
    end
  end
end

--- `command` is the program and its arguments, and may have `cwd`, a descriptor as `input`, and `env` with false to unset.
function process.start(command)
  local self = setmetatable({ open = 0 }, Process)
  local out, on_out = capture(self, "out")
  local err, on_err = capture(self, "err")
  local handle
  handle, self.pid = assert(uv.spawn(command[1], {
    args = { table.unpack(command, 2) }, stdio = { command.input, out, err }, cwd = command.cwd,
    env = environment(command.env),
  }, function(code, signal)
    self.status = signal == 0 and code or 128 + signal
    resources.close_handle(handle)
  end))
  resources.handle(handle)
  out:read_start(on_out)
  err:read_start(on_err)
  support.after_test(function() self:stop "sigkill" end)
  return self
end

--- Gives the exit status, standard output and standard error.
function Process:wait(seconds)
  local function has_ended() return self.status and self.open == 0 end
  assert(pcall(support.eventually, has_ended, seconds or 20, true), "it did not end: " .. self.err)
  return self.status, self.out, self.err
end

function Process:stop(signal)
  if not self.status then uv.kill(self.pid, signal or "sigterm") end
  return self:wait()
end

--- Waits for a pattern on "out" or "err", and gives its capture.
function Process:await(name, pattern)
  return support.eventually(function()
    local found = self[name]:match(pattern)
    assert(found or self.open > 0, "it ended: " .. self.err)
    return found
  end, 20, true)
end

function process.m2m(...)
  return process.start { process.M2M, ... }
end

--- Runs a script with plain Lua.
function process.lua(source, env)
  return process.start { "lua5.4", support.file("script.lua", source), env = env }
end

return process
