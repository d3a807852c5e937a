-- mmp.mount: another program's exposed tree, as a branch of ours. Nothing is cached but the types.

local Client = require "m2m.mmp.client"
local LoopGuard = require "m2m.mmp.tree.loops"
local Remote = require "m2m.mmp.tree.remote"
local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local null = require("m2m.core").bysant.null
local paths = require "m2m.tree.path"
local resources = require "m2m.loop.resources"
local rights = require "m2m.tree.rights"

local OPTIONS = { writable = rights.WRITABLE }

---@class m2m.BusMount: m2m.Mount
---@field target m2m.MmpIdentity
---@field loops m2m.LoopGuard

---@param branches table<string, table> by path, with the one that was asked for
---@param path string
---@return table branch made, with those above it, if need be
local function branch_at(branches, path)
  if not branches[path] then
    local parent, key = paths.split(path)
    branches[path] = {}
    branch_at(branches, parent)[key] = branches[path]
  end
  return branches[path]
end

---@param remote m2m.RemoteTree
---@param path string
---@return any value nested tables for a branch
---@return string? message
---@return string? code
local function get(remote, path)
  local values, message, code = remote:read(path)
  -- A leaf that cannot be read is left out, as in any branch. A reply that was cut off is no branch.
  if not values or code and code ~= "refused" then return nil, message, code end
  if values[path] ~= nil then return values[path] end
  local branches = { [path] = {} }
  for leaf, value in pairs(values) do
    local parent, key = paths.split(leaf)
    branch_at(branches, parent)[key] = value
  end
  return branches[path]
end

---@param tree m2m.Tree
---@param path string
---@param client m2m.MmpClient
---@param target string|m2m.MmpIdentity
---@param options? {writable: m2m.Writable?}
---@return m2m.RemoteTree
return function(tree, path, client, target, options)
  check.argument("mmp.mount", "tree", tree, Tree.EXPECTED)
  paths.check("mmp.mount", path)
  check.argument("mmp.mount", "client", client, Client.EXPECTED)
  if client.version == 1 then check.misuse "mmp.mount: a tree needs version 2, for its many payloads" end
  target = client:identify("mmp.mount", target)
  options = check.options("mmp.mount", options, OPTIONS)
  local remote = Remote.new(client, target)
  local mounting <close> = resources.unfinished(remote)
  local loops = LoopGuard.new(path, remote)
  tree:mount(path, {
    writable = options.writable,
    get = function(below)
      local value, message, code = get(remote, below)
      if below == "" then loops:note_answer() end
      return value, message, code
    end,
    set = function(below, value) return remote:write(below, value) end,
    call = function(below, args) return remote:call(below, args) end,
    watch = function(below, notify)
      return remote.watches:add(below, notify, function(leaf) notify(leaf, null) end)
    end,
    describe = function(below) return remote:describe(below) end,
  })
  local mount = tree:find(path)
  mount.target, mount.loops, mount.stale, mounting.resource = target, loops, remote.stale, nil
  return remote
end
