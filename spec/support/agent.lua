-- An agent under `m2m run`, whose script a test can replace.

local process = require "spec.support.process"
local support = require "spec.support"
local uv = require "luv"

local Agent = {}
Agent.__index = Agent

-- On the first line, so that a script's own line numbers hold.
Agent.MODULES = 'local m2m, marathon, m3da, mmp = require "m2m", require "m2m.marathon", require "m2m.m3da", require "m2m.mmp" '

--- The rest are arguments for `m2m run`.
function Agent.start(source, ...)
  local self = setmetatable({ script = support.file("agent.lua", ""), state = support.folder(), arguments = { ... } }, Agent)
  self:write(source)
  return self:run()
end

function Agent:run()
  self.process = process.m2m("run", self.script, "--state", self.state, table.unpack(self.arguments))
  return self
end

function Agent:write(source)
  assert(assert(io.open(self.script, "w")):write(Agent.MODULES, source)):close()
end

function Agent:await(name, pattern)
  return self.process:await(name, pattern)
end

function Agent:signal(name)
  assert(uv.kill(self.process.pid, name))
end

--- Gives the status and the standard error of `m2m reload`.
function Agent:reload(source)
  if source then self:write(source) end
  local status, _, err = process.m2m("reload", "--state", self.state):wait()
  return status, err
end

--- Gives what `m2m shell` prints for a line.
function Agent:evaluate(line)
  local status, out, err = process.start {
    "sh", "-c", 'printf "%s\\n" "$2" | "$0" shell --state "$1"', process.M2M, self.state, line,
  }:wait()
  assert(status == 0, err .. out)
  return (out:gsub("\n$", ""))
end

--- Counts all its descriptors, or those of one file.
function Agent:descriptors(path)
  local folder, count = ("/proc/%d/fd/"):format(self.process.pid), 0
  for name in uv.fs_scandir_next, assert(uv.fs_scandir(folder)) do
    if not path or uv.fs_readlink(folder .. name) == path then count = count + 1 end
  end
  return count
end

return Agent
