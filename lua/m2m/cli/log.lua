-- m2m log: the end of an agent's recent log, whether or not it is running.

local arguments = require "m2m.cli.arguments"
local remote = require "m2m.cli.remote"
local tail = require "m2m.agent.diagnosis.tail"
local terminal = require "m2m.cli.terminal"

local log = { summary = "Print the end of an agent's recent log." }

local TIMEOUT = 2

---@param command table
function log.declare(command)
  remote.declare(command)
  command:option("-n --lines", "How many lines.", tostring(tail.DEFAULT_LINES)):argname("<count>")
    :convert(arguments.integer("a count", 1, tail.MAX_LINES))
end

---The log of an agent that has died or hangs is the one that matters most, so the files serve then.
---@param folder string
---@param count integer
---@return string? lines
---@return string? problem
local function read(folder, count)
  local connection <close> = remote.connect(folder)
  local lines = connection and connection:ask("log", { lines = count }, TIMEOUT)
  if lines then return lines end
  if not require("luv").fs_access(folder .. "/control.lock", "R") then
    return nil, ("no agent has used %s, or it is another user's"):format(folder)
  end
  return tail.select(require("m2m.agent.diagnosis.log_store").new(folder):read(), count, 0, math.huge)
end

---@param args table
---@return integer status
function log.run(args)
  local folder, problem = remote.find(args)
  local lines
  if folder then lines, problem = read(folder, args.lines) end
  if not lines then return terminal.fail(problem --[[@as string]]) end
  if lines ~= "" then terminal.say("%s", remote.printable(lines)) end
  return terminal.SUCCESS
end

return log
