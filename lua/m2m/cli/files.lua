-- m2m files: lists and fetches what a running agent shares, exactly as its server could.

local remote = require "m2m.cli.remote"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"

local files = { summary = "List or fetch the files that a running agent shares." }

local TIMEOUT = 60

---@param command table
function files.declare(command)
  command:argument("path", "A folder to list, or a file to fetch. (default: list the shared folders)")
    :args "?"
  remote.declare(command)
  command:option("--output", "Fetch the file, and save it as this."):argname "<file>"
  command:flag("--growing", "Take a file that is being added to, as a log is.")
end

---@param connection m2m.RemoteConnection
---@param path? string
---@return string? problem
local function list(connection, path)
  local after
  repeat
    local page, problem = connection:ask("list_files", { path = path, after = after }, TIMEOUT)
    if not page then return problem end
    for _, item in ipairs(page.items) do
      local time = item.time and os.date("!%Y-%m-%dT%H:%M:%SZ", item.time)
      terminal.say("%s\t%s\t%s\t%s", text.printable(item.name), item.type, item.size or "", time or "")
    end
    after = page.next
  until not after
end

---@param connection m2m.RemoteConnection
---@param args table
---@return string? problem
local function fetch(connection, args)
  -- The control socket takes one request at a time.
  local function ask(request)
    return function() return connection:ask("read_file", request, TIMEOUT) end
  end
  return select(2, require("m2m.cli.download").save(ask, args.path, args.output, args.growing))
end

---@param args table
---@return integer status
function files.run(args)
  if args.output and not args.path then terminal.refuse "--output needs the path of a file" end
  if args.growing and not args.output then terminal.refuse "--growing needs --output" end
  local connection <close>, problem = remote.reach(args)
  if connection and args.output then
    problem = fetch(connection, args)
  elseif connection then
    problem = list(connection, args.path)
  end
  return problem and terminal.fail(problem) or terminal.SUCCESS
end

return files
