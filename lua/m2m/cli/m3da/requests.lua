-- The options --command and --fetch of m2m m3da serve. Each outcome is a line of JSON.

local bysant = require "m2m.bysant"
local json = require "m2m.base.json"
local task = require "m2m.loop.task"
local terminal = require "m2m.cli.terminal"

local requests = {}

---@class m2m.ServeRequest
---@field device string
---@field path string
---@field body? table of a command
---@field file? string to save a fetched file as
---@field is_growing? boolean

---Ends the program if one makes no sense.
---@param args table
---@return m2m.ServeRequest[]
function requests.read(args)
  if args.growing and not args.fetch[1] then terminal.refuse "--growing needs --fetch" end
  local list, targets = {}, {}
  for _, words in ipairs(args.send_command) do
    local body, problem = json.decode(words[3])
    if body == nil or bysant.type(body) ~= "map" then
      terminal.refuse("--command takes a JSON object after the path: %s", problem or "this is another value")
    end
    list[#list + 1] = { device = words[1], path = words[2], body = body }
  end
  for _, words in ipairs(args.fetch) do
    if targets[words[3]] then terminal.refuse("--fetch names '%s' twice", words[3]) end
    targets[words[3]] = true
    list[#list + 1] = { device = words[1], path = words[2], file = words[3], is_growing = args.growing }
  end
  return list
end

---@param server m2m.M3daServer
---@param device string
---@param path string
---@param body table
---@return function outcome which waits for the Response
local function ask(server, device, path, body)
  local command, problem = terminal.with_usage(server.send, server, device, path, body)
  return function()
    if not command then return nil, problem end
    return command:wait()
  end
end

---@param request m2m.ServeRequest
---@param outcome table
local function print_outcome(request, outcome)
  outcome.device, outcome.state = request.device, outcome.reason and "failed" or "done"
  local keys = {}
  for key in ("device command fetch state result file size reason"):gmatch "%S+" do
    if outcome[key] then keys[#keys + 1] = key end
  end
  terminal.say("%s", json.encode(outcome, keys))
end

---@param server m2m.M3daServer
---@param request m2m.ServeRequest
local function command(server, request)
  local result, problem = ask(server, request.device, request.path, request.body)()
  print_outcome(request, { command = request.path, result = result ~= true and result, reason = problem })
end

---@param server m2m.M3daServer
---@param request m2m.ServeRequest
local function fetch(server, request)
  local function ask_for_part(args)
    local outcome = ask(server, request.device, "@sys.files.read", args)
    return function()
      local result, problem = outcome()
      if type(result) == "string" then return json.decode(result) end
      return result, problem
    end
  end
  local size, problem =
    require("m2m.cli.download").save(ask_for_part, request.path, request.file, request.is_growing)
  print_outcome(request, { fetch = request.path, file = request.file, size = size, reason = problem })
end

---@param server m2m.M3daServer
---@param list m2m.ServeRequest[]
function requests.send(server, list)
  for _, request in ipairs(list) do
    task.start("a request", request.file and fetch or command, server, request)
  end
end

return requests
