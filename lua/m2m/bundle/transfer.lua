-- Feeds one update into a server's queue of commands, a few parts ahead of the device's Responses.

local Queue = require "m2m.base.queue"
local packages = require "m2m.bundle.format"
local parts = require "m2m.bundle.parts"
local phrases = require "m2m.bundle.phrases"
local task = require "m2m.loop.task"

---@class m2m.UpdateTransfer
---@field private server m2m.M3daServer
---@field private device string
---@field private package m2m.PackageSource
---@field id? string the package's, once it has started
---@field private part_size integer
---@field private pending m2m.Queue of commands, without the oldest
---@field private held integer the most that the device has said it has
---@field private oldest? m2m.Command the one that is waited for
---@field private cancelled? boolean
local Transfer = {}
Transfer.__index = Transfer

-- More than one reply holds, so that the link never idles, and far fewer than a device remembers.
local WINDOW = 64
local MAX_RESTARTS = 8 -- in a row, with no progress between them
local REPLACED = "a later update replaced it"

-- How a device from before applications refuses one: by its format, or else by its size.
local OLD_REFUSALS = { "reads only 1$", "a script is at most 1 MiB$" }
local TOO_OLD = "this device's m2m is too old for an application folder; upgrade it, or sign a single "
  .. "script (it says: %s)"

---@param server m2m.M3daServer
---@param device string
---@param package m2m.PackageSource
---@param part_size integer
---@param id? string the package's, if it has been worked out already
---@return m2m.UpdateTransfer
function Transfer.new(server, device, package, part_size, id)
  return setmetatable({
    server = server, device = device, package = package, id = id, part_size = part_size,
    pending = Queue.new(), held = 0,
  }, Transfer)
end

---@private
---@param command m2m.UpdateCommand
---@return m2m.Command?
---@return string? message
---@return string? code
function Transfer:enqueue(command)
  if self.cancelled then return nil, REPLACED, "cancelled" end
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

---@private
---@param wanted m2m.PackageRange[]
---@param offset integer before which all has been sent
---@return m2m.UpdateCommand? part nil if no more is wanted
function Transfer:next_part(wanted, offset)
  for _, range in ipairs(wanted) do
    local start, stop = math.max(range.start, offset), math.min(range.stop, #self.package)
    if start < stop then
      return parts.part(self.package, self.id, start, math.min(self.part_size, stop - start))
    end
  end
end

---The first part goes alone: the device may refuse the update by its header, or hold much of it. Past an
---application's front, only the ranges that the device asks for are sent.
---@private
---@return true?
---@return string? message
---@return string? code
function Transfer:send_parts()
  local offset, window = 0, 1
  local wanted = { { start = 0, stop = packages.front_size(self.package) or #self.package } }
  while true do
    while self.pending:size() < window do
      local part = self:next_part(wanted, offset)
      if not part then break end
      local queued, message, code = self:enqueue(part)
      -- A queue that other commands have filled has room again once one of ours is answered.
      if not queued and self.pending:size() == 0 then return nil, message, code end
      if not queued then break end
      offset = part.body.offset + #part.body.data
    end
    if self.pending:size() == 0 then return true end
    local answer, message, code = self:await_oldest()
    if not answer then return nil, message, code end
    if self.cancelled then return nil, REPLACED, "cancelled" end -- and its package may have gone
    local held, ranges = parts.read_answer(answer)
    offset, window = math.max(offset, held), WINDOW
    self.held = math.max(self.held, math.min(held, #self.package))
    if ranges[1] then wanted = ranges end
  end
end

---@private
---@param refusal? string
---@return string?
function Transfer:explain(refusal)
  for _, pattern in ipairs(OLD_REFUSALS) do
    if tostring(refusal):find(pattern) and packages.front_size(self.package) then
      return TOO_OLD:format(refusal)
    end
  end
  return refusal
end

---@param message? string
---@return boolean
local function is_interruption(message)
  return tostring(message):find("^" .. phrases.INTERRUPTED) ~= nil
end

---@private
---@return string|true|nil result
---@return string? message
---@return string? code
function Transfer:install()
  local queued, message, code = self:enqueue(parts.install(self.id))
  if not queued then return nil, message, code end
  return self:await_oldest()
end

---@private
---@return string|true|nil result
---@return string? message
---@return string? code
function Transfer:run()
  local sent, message, code
  self.id = self.id or parts.id_of(self.package)
  local restarts = 0
  while restarts <= MAX_RESTARTS do
    local held = self.held
    sent, message, code = self:send_parts()
    self:withdraw()
    restarts = self.held > held and 1 or restarts + 1
    -- A part can safely run twice, so one whose outcome the device lost is no reason to give up.
    if sent or not is_interruption(message) then break end
  end
  if not sent then return nil, self:explain(message), code end
  sent, message, code = self:install()
  if sent then return sent end
  if not (is_interruption(message) and packages.front_size(self.package)) then return nil, message, code end
  -- An application's install takes a while, and may have been cut short before the trial. If it was not,
  -- the device has no parts left, and refuses.
  local installed = self:install()
  if installed then return installed end
  return nil, message, code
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
