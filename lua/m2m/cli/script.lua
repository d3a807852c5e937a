-- Loads and starts a user's script, for the commands that take one.

local terminal = require "m2m.cli.terminal"

local script = {}

local OUR_FRAMES = "\n\t%[C%]: in function 'xpcall'\n\t[^\n]*cli/script%.lua.*"

---@param command table
function script.declare(command)
  command:argument("script", "A Lua script.")
  command:argument("arg", "The script's own arguments, after --."):args "*"
end

---@param path string
---@return function? chunk
---@return string? problem
function script.load(path)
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
    return (debug.traceback(message, 2):gsub(OUR_FRAMES, ""))
  end
end

---Runs the main chunk, and reports its error on standard error.
---@param chunk function
---@param args table
---@return boolean finished
function script.start(chunk, args)
  local folder = args.script:match "^.*/" or "./"
  package.path = ("%s?.lua;%s?/init.lua;%s"):format(folder, folder, package.path)
  rawset(_G, "arg", table.move(args.arg, 1, #args.arg, 1, { [0] = args.script }))
  local finished, report = xpcall(chunk, explainer(args.script), table.unpack(args.arg))
  if not finished then io.stderr:write("m2m: ", tostring(report), "\n") end
  return finished
end

---Loads a script with no socket opened and no state written.
---@param args table
---@param report fun(declared: m2m.Declarations): integer
---@return integer status
function script.rehearse(args, report)
  local chunk, problem = script.load(args.script)
  if not chunk then return terminal.fail(problem) end
  local declared =
    require("m2m.cli.check.rehearsal").begin(function(so_far) os.exit(report(so_far), true) end)
  return script.start(chunk, args) and report(declared) or terminal.FAILURE
end

return script
