-- m2m run: a script as an agent.

local terminal = require "m2m.cli.terminal"

local run = { summary = "Run a script, then the loop until nothing is left or a signal comes." }

---@param command table
function run.declare(command)
  command:argument("script", "A Lua script.")
  command:argument("arg", "The script's own arguments, after --."):args "*"
  command:option("--state", "The directory for durable state; else $M2M_STATE, else "
    .. "m2m/<script name> under the XDG state directory."):argname "<dir>"
end

---@param path string
---@return function? chunk
---@return string? problem
local function load_script(path)
  local file <close> = io.open(path, "rb")
  if file and (file:read(4) or ""):find "\0" then
    return nil, path .. ": it looks like UTF-16; save it as UTF-8"
  end
  return loadfile(path, "t")
end

---An error from `assert` has no position, so it gets that of the script's innermost line.
---@param path string
---@return fun(problem: any): string
local function explainer(path)
  return function(problem)
    local message = tostring(problem)
    for level = 2, message:find "^[^\n]-:%d+: " and 0 or 200 do
      local frame = debug.getinfo(level, "Sl")
      if frame and frame.source == "@" .. path then
        message = ("%s:%d: %s"):format(path, frame.currentline, message)
        break
      end
    end
    return (debug.traceback(message, 2):gsub("\n\t%[C%]: in function 'xpcall'\n\t[^\n]*cli/run%.lua.*", ""))
  end
end

---@param args table
---@return integer status
function run.run(args)
  local service = require "m2m.cli.service"
  local chunk, problem = load_script(args.script)
  if not chunk then return terminal.fail(problem) end
  if args.state then
    local directory = require "m2m.store.directory"
    directory.chosen = args.state
    local acquired, message = directory.acquire()
    if not acquired then return terminal.fail(message) end
  end
  local folder = args.script:match "^.*/" or "./"
  package.path = ("%s?.lua;%s?/init.lua;%s"):format(folder, folder, package.path)
  rawset(_G, "arg", table.move(args.arg, 1, #args.arg, 1, { [0] = args.script }))
  io.stdout:setvbuf "line"
  service.prepare()
  local finished, report = xpcall(chunk, explainer(args.script), table.unpack(args.arg))
  if not finished then
    io.stderr:write("m2m: ", tostring(report), "\n")
    return terminal.FAILURE
  end
  service.run()
  return terminal.SUCCESS
end

return run
