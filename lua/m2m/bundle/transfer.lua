-- Feeds one update into a server's queue of commands, a few parts ahead of the device's Responses.

local Queue = require "m2m.base.queue"
local parts = require "m2m.bundle.parts"
local phrases = require "m2m.bundle.phrases"
local task = require "m2m.loop.task"

---@class m2m.UpdateTransfer
---@field private server m2m.M3daServer
---@field private device string
---@field private package string
---@field private id string
---@field private part_size integer
---@field private pending m2m.Queue of commands, without the oldest
---@field private oldest? m2m.Command the one that is waited for
---@field private cancelled? boolean
local Transfer = {}
Transfer.__index = Transfer

-- More than one reply holds, so that the link never idles, and far fewer than a device remembers.
local WINDOW = 64
local MAX_RESTARTS = 8

---@param server m2m.M3daServer
---@param device string
---@param package string
---@param part_size integer
---@param id? string the package's, if it has been worked out already
---@return m2m.UpdateTransfer
function Transfer.new(server, device, package, part_size, id)
  return setmetatable({
    server = server, device = device, package = package, id = id or parts.id_of(package),
    part_size = part_size, pending = Queue.new(),
  }, Transfer)
end

---@private
---@param command m2m.UpdateCommand
---@return m2m.Command?
---@return string? message
---@return string? code
function Transfer:enqueue(command)
  if self.cancelled then return nil, "a later update replaced it", "cancelled" end
  local queued, message, code = self.server:send(self.device, command.path, command.body)
  if queued then self.pending:push(queued) end
  return queued, message, code
end

---@private
---@return string|true|nil result
---@return string? message
---@return string? code
function Transfer:await_oldest()
  self.oldest = self.pending:pop()
  return self.oldest:wait()
end

---@private
function Transfer:withdraw()
  if self.oldest then self.server:withdraw(self.device, self.oldest) end
  for command in self.pending.pop, self.pending do self.server:withdraw(self.device, command) end
end

---The first part goes alone: the device may refuse the update by its header, or hold much of it.
---@private
---@return true?
---@return string? message
---@return string? code
function Transfer:send_parts()
  local offset, window, size = 0, 1, #self.package
  while offset < size or self.pending:size() > 0 do
    while offset < size and self.pending:size() < window do
      local queued, message, code = self:enqueue(parts.part(self.package, self.id, offset, self.part_size))
      -- A queue that other commands have filled has room again once one of ours is answered.
      if not queued and self.pending:size() == 0 then return nil, message, code end
      if not queued then break end
      offset = offset + self.part_size
    end
    local held, message, code = self:await_oldest()
    if not held then return nil, message, code end
    offset, window = math.max(offset, tonumber(tostring(held):match "^%d+$" or "0")), WINDOW
  end
  return true
end

---@private
---@return string|true|nil result
---@return string? message
---@return string? code
function Transfer:run()
  local sent, message, code
  for _ = 0, MAX_RESTARTS do
    sent, message, code = self:send_parts()
    self:withdraw()
    -- A part can safely run twice, so one whose outcome the device lost is no reason to give up.
    if sent or not tostring(message):find("^" .. phrases.INTERRUPTED) then break end
  end
  if sent then sent, message, code = self:enqueue(parts.install(self.id)) end
  if not sent then return nil, message, code end
  return self:await_oldest()
end

---@param on_outcome fun(result: string|true|nil, message: string?, code: string?)
function Transfer:start(on_outcome)
  task.start("an update", function() on_outcome(task.try("an update", self.run, self)) end)
end

function Transfer:cancel()
  self.cancelled = true
  self:withdraw()
end

return Transfer
