-- The control socket, through which commands reach a running agent. This is all that an idle agent
-- loads of it: connection.lua serves whoever comes.

local jobs = require "m2m.loop.jobs"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

local control = { SOCKET = "control", MAX_REQUEST = 1 << 20 }

---It runs as a task, and to its end even if the client leaves, unless it sets `on_interrupt`.
---@alias m2m.ControlHandler fun(request: any, session: m2m.ControlSession): any, string?, string?

---@class m2m.Control: m2m.Resource
---@field handle userdata
---@field handlers table<string, m2m.ControlHandler>
---@field connections table<m2m.ControlConnection, true>
---@field private path string
---@field private inode? integer
local Control = { __name = "m2m.control" }
Control.__index = Control

local BACKLOG = 32

---@param path string
---@return integer?
local function inode_at(path)
  local file = uv.fs_lstat(path)
  return file and file.ino
end

function Control:close()
  if not resources.remove(self) then return end
  -- If that lock went first, the file may be the next agent's by now.
  if inode_at(self.path) == self.inode then uv.fs_unlink(self.path) end
  resources.close_handle(self.handle)
  for connection in pairs(self.connections) do connection:close() end
end

Control.__close = Control.close

---@param self m2m.Control
---@param cause? string
local function accept(self, cause)
  require("m2m.agent.control.connection").accept(self, cause)
end

---@param path string
---@param cause string|integer
---@return nil
---@return string message
---@return string code
local function refuse(path, cause)
  return require("m2m.net.failure").to("listen on", { scheme = "unix", path = path }, cause)
end

---@param state_directory string where the caller holds the socket's lock
---@param handlers table<string, m2m.ControlHandler>
---@return m2m.Control?
---@return string? message
---@return string? code
function control.listen(state_directory, handlers)
  local folder = uv.fs_realpath(state_directory) or state_directory
  local path = folder .. "/" .. control.SOCKET
  uv.fs_unlink(path)
  local socket, errno = posix.unix_bind(folder, control.SOCKET)
  if not socket then return refuse(path, errno) end
  local handle = resources.handle(uv.new_pipe(false))
  local self = resources.add(setmetatable({
    handle = handle, handlers = handlers, connections = {}, path = path, inode = inode_at(path),
  }, Control))
  handle:open(socket:fileno())
  socket:disown()
  handle:unref()
  local listening, cause = handle:listen(BACKLOG, function(problem) jobs.protect(accept, self, problem) end)
  if listening then return self end
  self:close()
  return refuse(path, cause)
end

return control
