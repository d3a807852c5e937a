-- m2m outbox: what is waiting to be sent, and what was set aside.

local remote = require "m2m.cli.remote"
local terminal = require "m2m.cli.terminal"

local outbox = { summary = "Show, export, retry or drop the records in an agent's outbox." }

local TIMEOUT, SAVE_TIMEOUT = 120, 2

---@param command table
function outbox.declare(command)
  command:argument("action", "Retry sends again what was set aside.", "show")
    :choices { "show", "export", "retry", "drop" }
  remote.declare(command)
  command:option("--name", "Only the outbox of the uplink with this name.")
  command:mutex(command:flag("--waiting", "Only the records that are waiting."),
    command:flag("--set-aside", "Only the records that were set aside."))
  command:option("--policy", "Only the records that are waiting under this policy.")
  command:flag("--json", "Print JSON Lines, as export always does.")
end

---A running agent counts its records, so it must be the one to change them.
---@param folder string
---@param chore m2m.Chore
---@return integer? count
---@return string? message
local function carry_out(folder, chore)
  local connection <close>, message, code = remote.connect(folder)
  if connection then return connection:ask("outbox", chore, TIMEOUT) end
  if code ~= "absent" then return nil, message end
  require("m2m.state.directory").chosen = folder
  return require "m2m.uplink.outbox.maintenance"(chore)
end

---@param folder string
---@param args table
---@return integer status
local function change(folder, args)
  local action = args.action == "retry" and "retry" or args.waiting and "drop_waiting" or "drop_set_aside"
  local count, problem = carry_out(folder, { action = action, name = args.name, policy = args.policy })
  if not count then return terminal.fail(problem) end
  local outcome = action == "retry" and "retried" or "dropped"
  terminal.say(args.json and '{"%s":%d}' or "%s %d", outcome, count)
  return terminal.SUCCESS
end

---@param folder string
local function have_agent_save(folder)
  -- The request would make a database where there is none.
  if not require("luv").fs_stat(folder .. "/" .. require("m2m.state").FILE) then return end
  local connection <close> = remote.connect(folder)
  if connection then connection:ask("outbox", { action = "save" }, SAVE_TIMEOUT) end
end

---@param args table
---@return integer status
function outbox.run(args)
  args.waiting = args.waiting or args.policy ~= nil
  if args.waiting and (args.set_aside or args.action == "retry") then
    terminal.refuse "records that were set aside are not waiting, and have no policy"
  elseif args.action == "drop" and not (args.waiting or args.set_aside) then
    terminal.refuse "say what to drop: --waiting, --policy or --set-aside"
  end
  local folder, problem = remote.find(args)
  local contents
  if folder and (args.action == "show" or args.action == "export") then have_agent_save(folder) end
  if folder then contents, problem = require("m2m.cli.outbox.contents").open(folder, args) end
  if not contents then return terminal.fail(problem) end
  local is_change = args.action == "retry" or args.action == "drop"
  problem = not is_change and contents[args.action](contents)
  contents:close()
  if problem then return terminal.fail(problem) end
  return is_change and change(folder, args) or terminal.SUCCESS
end

return outbox
