-- m2m m3da send.

local json = require "m2m.json"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.text"
local types = require "m2m.tree.types"

local SHOWN = 200

---Commands that wait for this device are the real one's, so the server must keep them.
---@param opened m2m.Envelope
---@return false taken
local function decline(_, opened)
  for _, message in ipairs(opened.messages) do
    terminal.complain("not run, and declined with status 500: %s %s", message.path,
      text.shorten(json.encode(message.body), SHOWN))
  end
  return false
end

---@param args table
---@return integer status
return function(args)
  local body, options = {}, require("m2m.cli.m3da").credentials(args) or {}
  for _, pair in ipairs(args.values) do
    if body[pair.key] ~= nil then terminal.refuse("'%s' is given twice", pair.key) end
    body[pair.key] = types.guess(pair.text)
  end
  options.server, options.id, options.server_id = args.address, args.id, args.server_id
  options.shortcuts, options.durability = args.shortcuts, "memory"
  local uplink <close>, problem = terminal.with_usage(m3da.uplink, m2m.tree(), options)
  if not uplink then return terminal.fail(problem) end
  uplink.dispatcher.take = decline
  local done
  done, problem = terminal.with_usage(uplink.push, uplink, args.path, body)
  if done then done, problem = uplink:flush(args.timeout) end
  if args.json then terminal.say("%s", json.encode { accepted = done == true, error = problem }) end
  return done and terminal.SUCCESS or terminal.fail(problem)
end
