-- What the commands that take a user's script share.

local terminal = require "m2m.cli.terminal"

local script = {}

---@param command table
function script.declare(command)
  command:argument("script", "A Lua script, or a folder with main.lua.")
  command:argument("arg", "The script's own arguments, after --."):args "*"
end

-- Standard output is for the command's own document alone.
local function divert_output()
  io.output(io.stderr)
  rawset(_G, "print", function(...)
    local parts = table.pack(...)
    for i = 1, parts.n do parts[i] = tostring(parts[i]) end
    io.stderr:write(table.concat(parts, "\t"), "\n")
  end)
end

---Loads a script with no socket opened and no state written.
---@param args table
---@param report fun(declared: m2m.Declarations): integer
---@return integer status
function script.rehearse(args, report)
  local scripts = require "m2m.agent.script"
  local file, problem = scripts.read(args.script)
  local chunk
  if file then chunk, problem = scripts.compile(file, _G) end
  if not chunk then return terminal.fail(problem) end
  local declared = require("m2m.test.dry_run").begin(function(so_far) os.exit(report(so_far), true) end)
  divert_output()
  require("m2m.loop.owner").surroundings().folder = file.folder
  scripts.prepare(file.folder and file.folder .. "/main.lua" or args.script, args.arg)
  problem = scripts.call(chunk, file.name, args.arg)
  if not problem then return report(declared) end
  io.stderr:write("m2m: ", problem, "\n")
  return terminal.FAILURE
end

return script
