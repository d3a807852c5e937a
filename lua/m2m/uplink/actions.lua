-- Applies a server's Message to the tree: as a command, or as writes.

local bysant = require "m2m.bysant"
local lists = require "m2m.uplink.lists"
local paths = require "m2m.tree.path"

local commands = {}

---Peers send a position as 1 or as "1".
---@param map table
---@return table args
local function arguments_of(map)
  local args = {}
  for key, value in pairs(map) do
    args[type(key) == "string" and tonumber(key:match "^%[?([1-9]%d?%d?%d?)%]?$" or "") or key] = value
  end
  return args
end

---@param tree m2m.Tree
---@param path string
---@return string? command the path of the command that this path is, or lies under
local function command_over(tree, path)
  while path ~= "" and not tree:find(path) do path = paths.split(path) end
  local node = tree:find(path)
  return node.kind == "leaf" and node.options.command and path or nil
end

---One thing that a Message asks for: a write of `value`, or a call with `args`.
---@class m2m.Action
---@field path string
---@field value? any
---@field args? table

---@param args table
---@param name string the part of a key that lies below the command
---@param value any
local function add_argument(args, name, value)
  if name ~= "" then
    args[tonumber(name:match "^%[(%d+)%]$" or "") or name] = value
  elseif type(value) ~= "table" then
    args[1] = value
  else
    for key, member in pairs(value) do args[key] = member end
  end
end

---A key can complete the path of a command as well as that of a variable, unless a write is meant.
---@param tree m2m.Tree
---@param base string
---@param map table
---@param actions table<string, m2m.Action> by path
---@param is_write boolean
local function gather(tree, base, map, actions, is_write)
  for key, value in pairs(map) do
    local path = paths.join(base, type(key) == "string" and paths.canonical(key) or key)
    local command = not is_write and paths.is_valid(path) and command_over(tree, path)
    if not command then value = lists.unwrap(value) end -- a leaf holds no list
    if command then
      actions[command] = actions[command] or { path = command, args = {} }
      add_argument(actions[command].args, paths.below(command, path), value)
    elseif bysant.type(value) == "map" and next(value) ~= nil then
      gather(tree, path, value, actions, is_write)
    else
      actions[path] = { path = path, value = value }
    end
  end
end

---@param tree m2m.Tree
---@param message m2m.IncomingMessage
---@return m2m.Action[] actions in order of path
local function plan(tree, message)
  local by_path, actions = {}, {}
  gather(tree, message.path, message.nested, by_path, message.kind == "write")
  for _, action in pairs(by_path) do actions[#actions + 1] = action end
  table.sort(actions, function(a, b) return a.path < b.path end)
  return actions
end

local Turns = {}

function Turns:__close()
  for _, turn in ipairs(self) do turn:close() end
end

---@param tree m2m.Tree
---@param actions m2m.Action[]
---@return m2m.Write[] writes that must be made as one: all of them, or none if no validator covers any
local function joint_writes(tree, actions)
  local writes, is_validated = {}, false
  for _, action in ipairs(actions) do
    if not action.args then
      writes[#writes + 1], is_validated = action, is_validated or tree:is_validated(action.path)
    end
  end
  return is_validated and writes or {}
end

---Every write is checked before any is made, and waits for earlier Messages' writes to its path.
---@param tree m2m.Tree
---@param actions m2m.Action[]
---@param caller m2m.Caller
---@return any result
---@return string? message
---@return string? code
local function perform(tree, actions, caller)
  local turns <close> = setmetatable({}, Turns)
  for _, action in ipairs(actions) do
    if not action.args then
      local allowed, message, code = tree:check(action.path, action.value, caller)
      if not allowed then return nil, message, code end
      turns[#turns + 1] = tree.write_locks[action.path]:queue()
    end
  end
  for _, turn in ipairs(turns) do turn:wait() end
  local result, message, code = true, nil, nil
  local joint = joint_writes(tree, actions)
  if joint[1] then result, message, code = tree:set_many(joint, caller) end
  for _, action in ipairs(actions) do
    if result == nil then break end
    if action.args then
      result, message, code = tree:call(action.path, arguments_of(action.args), caller)
    elseif not joint[1] then
      result, message, code = tree:set(action.path, action.value, caller)
    end
  end
  return result, message, code
end

---@param message m2m.IncomingMessage
---@param node? m2m.Node at its path
---@return boolean whether it is one call, at its own path
local function is_call(message, node)
  if message.kind == "run" or message.kind == "write" then return message.kind == "run" end
  local kind = node and node.kind
  if next(message.body) == nil then return kind ~= "branch" or message.kind == "either" end
  if kind == "leaf" then return node.options.command ~= nil end
  return kind == "mount" and node.handler.call ~= nil and not node.handler.set
end

---May wait.
---@param tree m2m.Tree
---@param message m2m.IncomingMessage
---@param caller m2m.Caller
---@param report fun(path: string, body: table): true?, string? queues a Message for the server
---@return any result nil on failure
---@return string? message
function commands.apply(tree, message, caller, report)
  local path, may_call = message.path, message.kind ~= "write"
  local node = tree:find(path)
  if may_call and path == "@sys.commands.ReadNode" and not tree.nodes[path] then
    return require "m2m.uplink.read_node"(tree, arguments_of(message.nested), caller, report)
  end
  if is_call(message, node) then return tree:call(path, arguments_of(message.nested), caller) end
  if message.kind == "either" and not node then return nil, path .. " does not exist" end
  -- The limits on keys have not been applied to a map inside a list of one.
  local is_within_limits, excess = lists.flatten(message.nested)
  if not is_within_limits then return nil, excess end
  local result, problem, code = perform(tree, plan(tree, message), caller)
  -- A mount cannot say beforehand which of its paths are commands.
  if code == "not_found" and may_call and node and node.kind == "mount" and node.handler.call then
    return tree:call(path, arguments_of(message.nested), caller)
  end
  return result, problem
end

return commands
