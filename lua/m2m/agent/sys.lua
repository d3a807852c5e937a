-- The branch @sys of every tree: how the agent is doing, and the commands that manage it.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local m2m = require "m2m"
local paths = require "m2m.tree.path"
local running = require "m2m.agent.running"
local uv = require "luv"

local sys = {}

---@param figures any
---@param path string
---@return any
local function pick(figures, path)
  if path == "" then return figures end
  local parent, key = paths.split(path)
  local branch = pick(figures, parent)
  if type(branch) == "table" then return branch[key] end
end

---@param read fun(): table
---@return m2m.MountHandler
local function showing(read)
  return { get = function(path) return pick(read(), path) end }
end

---@return table
local function uplink_figures()
  local figures = {}
  for _, uplink in ipairs(running.uplinks()) do
    figures[uplink.name:gsub("[^A-Za-z0-9_-]", "_")] = uplink:stats()
  end
  return figures
end

---@return table
local function error_figures()
  local recent = log.errors.recent
  return { count = log.errors.count, last = recent[1], recent = table.move(recent, 1, #recent, 1, {}) }
end

local function connect()
  for _, uplink in ipairs(running.uplinks()) do uplink:connect_now() end
end

---@return true?
---@return string? message
local function restart()
  if not running.agent then return nil, "only m2m run can restart" end
  running.agent:restart "it was told to"
  return true
end

---@param name "part"|"install"
---@return fun(args: table): any, string?
local function update_command(name)
  return function(args)
    local updates = running.agent and running.agent.updates
    if not updates then return nil, "updates are off: the agent has no public key" end
    return updates:take(name, args)
  end
end

---@param module "tail"|"files"
---@param name string
---@return fun(args: table, caller: m2m.Caller?): any, string?
local function diagnosis_command(module, name)
  return function(args, caller) return require("m2m.agent.diagnosis." .. module)[name](args, caller) end
end

---@param name string
---@return m2m.LeafOptions
local function update_figure(name)
  local function get()
    local updates = running.agent and running.agent.updates
    local value = (updates and updates.shelf:status() or { installed = 0, state = "none" })[name]
    return value or name == "reason" and "" or 0
  end
  return { type = (name == "state" or name == "reason") and "string" or "i64", get = get }
end

---@param writable true|"authenticated"
---@return table<string, m2m.LeafOptions> leaves by their path below @sys
local function leaves(writable)
  local function uptime() return math.floor(clock.now() - clock.started) end
  local function bytes(get) return { type = "i64", unit = "B", get = get } end
  return {
    version = { value = m2m.version },
    uptime = { type = "i64", unit = "s", get = uptime },
    ["memory.heap"] = bytes(function() return math.floor(collectgarbage "count" * 1024) end),
    ["memory.limit"] = bytes(function() return running.agent and running.agent.options.memory or 0 end),
    ["memory.resident"] = bytes(function() return uv.resident_set_memory() end),
    ["log.level"] = { type = "string", get = log.level, set = log.set_level, writable = writable },
    ["log.tail"] = { command = diagnosis_command("tail", "read"), writable = writable },
    -- The device's owner shares these, so a script cannot open them to everyone.
    ["files.list"] = { command = diagnosis_command("files", "list"), writable = "authenticated" },
    ["files.read"] = { command = diagnosis_command("files", "read"), writable = "authenticated" },
    ["commands.connect"] = { command = connect, writable = writable },
    ["commands.restart"] = { command = restart, writable = writable },
    ["update.part"] = { command = update_command "part", writable = writable },
    ["update.install"] = { command = update_command "install", writable = writable },
    ["update.installed"] = update_figure "installed", ["update.version"] = update_figure "version",
    ["update.state"] = update_figure "state", ["update.reason"] = update_figure "reason",
  }
end

---@param tree m2m.Tree
---@param path string
---@return boolean whether the script has left that path to us
local function is_free(tree, path)
  if tree.nodes[path] then return false end
  repeat path = paths.split(path) until tree.nodes[path]
  return tree.nodes[path].kind == "branch"
end

---@param tree m2m.Tree
function sys.add_to(tree)
  local all = leaves(tree.trusts_all or "authenticated")
  all.healthy = {
    type = "bool", get = function() return not require("m2m.loop.health").find_problem(tree) end,
  }
  for _, name in ipairs(check.sorted_keys(all)) do
    if is_free(tree, "@sys." .. name) then tree:define("@sys." .. name, all[name]) end
  end
  if is_free(tree, "@sys.errors") then tree:mount("@sys.errors", showing(error_figures)) end
  if is_free(tree, "@sys.uplinks") then tree:mount("@sys.uplinks", showing(uplink_figures)) end
end

return sys
