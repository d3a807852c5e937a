-- For the commands that talk to a running agent: which agent is meant, and how to reach it.

local uv = require "luv"

local remote = {}

---@param command table
function remote.declare(command)
  command:option("--state", "The agent's state directory; else $M2M_STATE, else that of the one agent "
    .. "under the XDG state directory."):argname "<dir>"
end

---@param directory string
---@return m2m.RemoteConnection?
---@return string? message
---@return string? code "absent" if no agent listens there
function remote.connect(directory)
  return require("m2m.cli.remote_connection").open(directory)
end

---@param folder? string
---@return string[] directories that an agent has used
---@return string[] running those where one listens
local function list_agents(folder)
  local directories, running = {}, {}
  for _, name in ipairs(folder and require("m2m.state.files").list(folder) or {}) do
    local directory = folder .. "/" .. name
    if uv.fs_stat(directory .. "/lock") or uv.fs_stat(directory .. "/control.lock") then
      local connection <close> = remote.connect(directory)
      directories[#directories + 1] = directory
      running[#running + 1] = connection and directory
    end
  end
  return directories, running
end

---@param args table
---@return string? directory
---@return string? message
function remote.find(args)
  local state = require "m2m.state.directory"
  local named = args.state or state.named()
  if named then return named end
  local folder = state.default_parent()
  local directories, running = list_agents(folder)
  local candidates = running[1] and running or directories
  if #candidates == 1 then return candidates[1] end
  if #candidates == 0 then
    return nil, ("there is no agent in %s: name its directory with --state"):format(folder or "$HOME")
  end
  table.sort(candidates)
  return nil, ("there are several agents: choose with --state from %s"):format(table.concat(candidates, ", "))
end

---Finds the agent, and connects to it.
---@param args table
---@return m2m.RemoteConnection?
---@return string? message
function remote.reach(args)
  local directory, message = remote.find(args)
  if not directory then return nil, message end
  return remote.connect(directory)
end

---@param words string from the agent, which may hold anything that its peers sent
---@return string words whose only control characters are line ends and tabs
function remote.printable(words)
  return (words:gsub("[^\n\t]+", require("m2m.base.text").printable))
end

return remote
