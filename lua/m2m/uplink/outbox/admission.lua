-- Whether an outbox can take another record: within its limit, and on its disk.

local Queue = require "m2m.uplink.outbox.queue"
local log = require "m2m.base.log"

local MAX_REPLIES = 8 << 20

---@param outbox m2m.Outbox
---@param queue m2m.RecordQueue
---@param size integer
---@return boolean has_room
local function make_room(outbox, queue, size)
  local replies, settings = outbox.queues[outbox.REPLIES], outbox.settings
  if queue == replies then return replies.size + size <= MAX_REPLIES end
  local excess = outbox:total "size" - (replies and replies.size or 0) + size - settings.max_size
  if excess <= 0 then return true end
  local is_made = settings.drops_oldest and size <= settings.max_size
    and require("m2m.uplink.outbox.eviction").oldest(outbox, excess)
  local outcome = is_made and "drops its oldest" or "refuses more"
  log.limited("the outbox '%s' is full, and %s", outbox.name, outcome)
  return is_made and true or false
end

---@param outbox m2m.Outbox
---@param queue m2m.RecordQueue
---@param length integer
---@return any admitted
---@return string? message
---@return string? code
return function(outbox, queue, length)
  local reserve = queue.policy ~= outbox.REPLIES and outbox.database.reserve
  if queue.policy ~= outbox.REPLIES then
    local is_sound, message, code = outbox.database:ensure_sound()
    if not is_sound then return nil, message, code end
  end
  if outbox.is_behind then outbox:save() end
  if not make_room(outbox, queue, length + Queue.OVERHEAD) then
    local limit = queue.policy == outbox.REPLIES and MAX_REPLIES or outbox.settings.max_size
    return nil, ("the outbox is full: its limit is %d bytes"):format(limit), "full"
  elseif reserve and not reserve:admits(length) then
    return nil, outbox.database.path .. ": the disk is full", "disk_full"
  end
  if queue.id then return true end
  return queue:register()
end
