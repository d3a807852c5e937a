-- m2m m3da serve.

local json = require "m2m.base.json"
local m3da = require "m2m.m3da"
local service = require "m2m.cli.service"
local terminal = require "m2m.cli.terminal"

local KEYS = { "device", "path", "ticket", "body" }

---A line that cannot be written ends the program before any reply, so its device keeps it.
---@param message m2m.Message
local function print_message(message)
  terminal.say("%s", json.encode(message, KEYS))
end

---@param args table
---@return integer status
return function(args)
  local credentials = require("m2m.cli.m3da").credentials(args)
  local options = {
    on_message = print_message, credentials = credentials and function() return credentials end,
    server_id = args.server_id, shortcuts = args.shortcuts, senders = args.sender[1] and args.sender,
  }
  if args.rows or args.columns then options.rows = args.rows == true end
  local updates = args.update[1] and require("m2m.cli.m3da.updates").read(args.update)
  local requests = require("m2m.cli.m3da.requests").read(args)
  service.prepare()
  local server, problem = terminal.with_usage(m3da.listen, args.listen[1] and args.listen, options)
  if server and updates then require("m2m.cli.m3da.updates").send(server, updates) end
  if server then require("m2m.cli.m3da.requests").send(server, requests) end
  return service.serve(server, problem)
end
