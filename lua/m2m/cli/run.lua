-- m2m run: a script as an agent.

local arguments = require "m2m.cli.arguments"
local script = require "m2m.cli.script"
local terminal = require "m2m.cli.terminal"

local run = { summary = "Run a script or a folder, then the loop until nothing is left or a signal comes." }

local UNITS = { [""] = 1, K = 1 << 10, M = 1 << 20, G = 1 << 30 }
local LEAST_MEMORY, DEFAULT_TRIAL = 2 << 20, 60
local UNREACHABLE = "%s; the shell and m2m reload cannot reach this agent"

---@param text string
---@return integer? bytes
---@return string? problem
local function to_size(text)
  local digits, unit = text:upper():match "^(%d%d?%d?%d?%d?%d?%d?%d?%d?%d?)([KMG]?)I?B?$"
  local size = digits and tonumber(digits) * 1.0 * UNITS[unit]
  if size and size >= LEAST_MEMORY and size < 2 ^ 60 then return math.tointeger(size) end
  return nil, ("'%s' is not a size of 2M or more, such as 64M or 1G"):format(text)
end

---@param command table
function run.declare(command)
  local function seconds(name, description, default)
    command:option(name, description, default):argname("<seconds>"):convert(arguments.seconds)
  end
  script.declare(command)
  command:option("--state", "The directory for durable state; else $M2M_STATE, else "
    .. "m2m/<script name> under the XDG state directory."):argname "<dir>"
  command:option("--memory", "The limit on Lua's heap.", "64M"):argname("<size>"):convert(to_size)
  seconds("--time-limit", "How long a handler may run without waiting.", "5")
  command:flag("--supervise", "Start the agent again whenever it fails or hangs.")
  seconds("--watchdog", "With --supervise, how long it may hang. (default: 30)")
  command:option("--update-key", "Take updates that are signed for this public key. Repeat it for more.")
    :argname("<file>"):count "*"
  command:option("--update-name", "Take only updates that were signed with this --name."):argname "<name>"
  seconds("--trial", "How long an update must run without an error. (default: 60)")
  command:option("--share", "Let a server fetch this folder's files; may be repeated.")
    :argname("<dir>"):count "*"
end

---@return string[] command that started this process, from the interpreter on
local function own_command()
  local first = 0
  while arg[first - 1] do first = first - 1 end
  return table.move(arg, first, #arg, 1, {})
end

---Held to the end of the process.
---@type table?
local control_lock

---Scripts that store nothing can share a directory, unless it is given for one alone. So the state's
---own lock is left for the first thing that is stored, and the control socket has another.
---@param args table
---@return string? path if this agent has the control socket there
---@return string? problem that it cannot start with
local function find_state(args)
  local directory = require "m2m.state.directory"
  directory.chosen = args.state
  directory.chosen = directory.locate() -- before the script can change the working directory
  local problem
  if args.state or args.update_key or require("luv").fs_stat((directory.chosen or "") .. "/updates") then
    problem = select(2, directory.acquire())
    if problem then return nil, problem end
  end
  control_lock, problem = directory.lock "control.lock"
  if control_lock then return control_lock.path end
  require("m2m.base.log").warn(UNREACHABLE, problem)
end

---@param agent m2m.Agent
---@param args table
---@return string? problem
local function take_updates(agent, args)
  local path, key, problem = require("m2m.state.directory").locate()
  if args.update_key then key, problem = require("m2m.bundle.keys").load_public_keys(args.update_key) end
  if key or path and not problem and require("luv").fs_stat(path .. "/updates") then
    local options = { key = key, name = args.update_name, trial = args.trial or DEFAULT_TRIAL }
    agent.updates, problem = require("m2m.agent.update").open(agent, path, options)
  end
  return problem
end

---@param agent m2m.Agent
---@param path string of the state
local function take_requests(agent, path)
  local _, problem = require("m2m.agent.control").listen(path, require "m2m.agent.control.requests"(agent))
  if problem then require("m2m.base.log").warn(UNREACHABLE, problem) end
end

---@param path string of the state
local function keep_log(path)
  require("m2m.base.log").store = function(entry)
    return require("m2m.agent.diagnosis.log_store").of(path):append(entry)
  end
end

---The supervisor logs only while there is no agent, and what it says is why that ended.
---@param args table
local function keep_supervisor_log(args)
  require("m2m.base.log").store = function(entry)
    require("m2m.agent.script").set_arguments(args.script, args.arg) -- which names the default directory
    return require("m2m.agent.diagnosis.log_store").append_once(args.state, entry)
  end
end

---@param args table
---@param command string[]
---@return integer status
local function be_agent(args, command)
  local scripts = require "m2m.agent.script"
  local is_watched = os.getenv "NOTIFY_SOCKET" or os.getenv "M2M_SUPERVISOR"
  local watchdog = is_watched and require("m2m.agent.watchdog").start()
  local file, problem = scripts.read(args.script)
  if not file then return terminal.fail(problem) end
  scripts.prepare(args.script, args.arg)
  local path
  path, problem = find_state(args)
  if problem then return terminal.fail(problem) end
  if path then keep_log(path) end
  if args.share[1] then require("m2m.agent.diagnosis.shares").declare(args.share, args.script) end
  local agent = require("m2m.agent").new({
    path = args.script, arguments = args.arg, command = command, memory = args.memory,
    time_limit = args.time_limit, state = path,
  }, file)
  problem = take_updates(agent, args)
  if problem then return terminal.fail(problem) end
  if path then take_requests(agent, path) end
  io.stdout:setvbuf "line"
  agent.watchdog = watchdog
  agent:run()
  local log_store = package.loaded["m2m.agent.diagnosis.log_store"]
  if log_store and path and not agent.failure then log_store.of(path):close() end
  if not agent.failure then return terminal.SUCCESS end
  require("m2m.base.log").keep_report(agent.failure)
  io.stderr:write("m2m: ", agent.failure, "\n")
  return terminal.FAILURE
end

---The systemd unit names NAME.lua, and must run an application called NAME too. The script comes first,
---since a folder beside it may hold its modules.
---@param path string
---@return string path of the script, or of that folder if there is no script
local function find_script(path)
  local uv, folder = require "luv", path:match "^(.*[^/])%.lua$"
  if folder and not uv.fs_lstat(path) and uv.fs_stat(folder .. "/main.lua") then return folder end
  return path
end

---@param args table
---@return integer status
function run.run(args)
  args.script = find_script(args.script)
  if not args.update_key[1] then args.update_key = nil end
  if args.watchdog and not args.supervise then terminal.refuse "--watchdog needs --supervise" end
  if args.update_name and not args.update_key then terminal.refuse "--update-name needs --update-key" end
  if args.trial and not args.update_key then terminal.refuse "--trial needs --update-key" end
  local is_supervisor = args.supervise and not require("m2m.agent.watchdog").is_child()
  if not is_supervisor then return be_agent(args, own_command()) end
  keep_supervisor_log(args)
  return require("m2m.cli.supervisor").run(own_command(), { watchdog = args.watchdog })
end

return run
