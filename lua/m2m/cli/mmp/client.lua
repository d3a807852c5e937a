-- m2m mmp send, listen, query, get, set and watch.

local Remote = require "m2m.mmp.tree.remote"
local check = require "m2m.base.check"
local log = require "m2m.base.log"
local mmp = require "m2m.mmp"
local service = require "m2m.cli.service"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"
local types = require "m2m.tree.types"
local uv = require "luv"

---@param args table
---@param record table
---@param keys string[] in order
local function show(args, record, keys)
  if args.json then return terminal.say("%s", require("m2m.base.json").encode(record, keys)) end
  local cells = {}
  for _, key in ipairs(keys) do
    for _, value in ipairs(type(record[key]) == "table" and record[key] or { record[key] }) do
      cells[#cells + 1] = text.printable(types.of(value).format(value))
    end
  end
  terminal.say("%s", table.concat(cells, "\t"))
end

---@param written string
---@return m2m.MmpIdentity filter with only the fields that were given
local function parse_target(written)
  local name, host, priority = written:match "^([^@]*)@?([^/]*)/?(.*)$"
  return { name = name:match ".+", host = host:match ".+", priority = priority:match ".+" }
end

---What the target leaves open is taken from the first client that matches, if one does.
---@param client m2m.MmpClient
---@param args table
---@return m2m.MmpIdentity
local function find_target(client, args)
  local filter = parse_target(args.target)
  local identity = terminal.with_usage(client.identify, client, "mmp.target", filter)
  return not client:membership().problem and client:query(filter) or identity
end

---@param client m2m.MmpClient
---@param args table
local function print_messages(client, args)
  local function print_message(sender, ...)
    local from = ("%s@%s/%s"):format(sender.name, sender.host, sender.priority)
    show(args, { from = from, payloads = { ... } }, { "from", "payloads" })
    return true
  end
  client.endpoints:set_tap(print_message, true)
end

---Each gives true, or nil and a message.
---@type table<string, fun(client: m2m.MmpClient, args: table): any, string?>
local actions = {}

---Whatever is sent back before the outcome is printed.
function actions.send(client, args)
  print_messages(client, args)
  local target = args.broadcast and parse_target(args.target) or find_target(client, args)
  local send = args.broadcast and client.broadcast or client.send
  return terminal.with_usage(send, client, target, table.unpack(args.payload))
end

function actions.listen(client, args)
  print_messages(client, args)
  log.info("listening as %s@%s/%s", client.name, client.host, client.priority)
  service.run()
  return true
end

function actions.query(client, args)
  local filter = args.target and parse_target(args.target)
  local found, problem = terminal.with_usage(filter and client.query or client.count, client, filter)
  if found and filter then show(args, found, { "name", "host", "priority" }) end
  if found and not filter then show(args, { count = found }, { "count" }) end
  return found, problem
end

function actions.get(client, args)
  local target = find_target(client, args)
  local values, problem = Remote.new(client, target):read(args.path or "")
  local sorted = check.sorted_keys(values or {})
  if not (sorted[1] or problem) then return nil, ("%s@%s sent no values"):format(target.name, target.host) end
  for _, path in ipairs(sorted) do show(args, { path = path, value = values[path] }, { "path", "value" }) end
  return not problem, problem
end

function actions.set(client, args)
  return Remote.new(client, find_target(client, args)):write(args.path, args.value)
end

function actions.watch(client, args)
  local remote = Remote.new(client, find_target(client, args))
  local _, problem, code = remote:read(args.path or "")
  if code == "not_found" then return nil, problem end
  if problem then log.warn("%s; will try again", problem) end
  local function print_value(path, value) show(args, { path = path, value = value }, { "path", "value" }) end
  remote:watch(args.path or "", print_value, true)
  service.run()
  return true
end

---@param args table
---@return integer status
return function(args)
  local stays = args.action == "listen" or args.action == "watch"
  if args.protocol == 1 and (args.action == "get" or args.action == "set" or args.action == "watch") then
    terminal.refuse("'%s' needs --protocol 2, for its many payloads", args.action)
  end
  if stays then service.prepare() end
  local client <close>, problem = terminal.with_usage(mmp.connect, args.address, {
    name = args.name or ("m2m-%d"):format(uv.os_getpid()), host = args.host, priority = args.priority,
    token = args.token, version = args.protocol, timeout = args.timeout,
  })
  problem = problem or not stays and client:membership().problem
  if problem then return terminal.fail(problem) end
  local done, message = actions[args.action](client, args)
  return done and terminal.SUCCESS or terminal.fail(message)
end
