-- What a device asks of its server next, and what each status means for the open batch. Only 200
-- accepts data. It has no I/O, and outlives any one connection.

local columns = require "m2m.m3da.wire.columns"
local log = require "m2m.base.log"

---@class m2m.M3daRequest
---@field id string for the header `batch`
---@field bytes string its payload; empty for a poll
---@field count? integer of records; nil for a poll
---@field map? m2m.ShortcutMap that its payload uses

---@class m2m.DeliveryOptions
---@field backoff m2m.Backoff
---@field compact? boolean
---@field map? m2m.ShortcutMap
---@field room? integer for a payload, on a transport with packets

---@class m2m.Delivery
---@field not_before number when the next request may leave
---@field last_problem? string nil while all is well
---@field has_reached? boolean the server has given 200
---@field polls_first? boolean a batch may be over the server's `max_size`, which a poll's reply would state
---@field server_size? integer its `max_size`, as of the latest connection on which it spoke
---@field steps integer counts each time that a batch was accepted or refused
---@field private source m2m.UplinkSource
---@field private options m2m.DeliveryOptions
---@field private map? m2m.ShortcutMap nil once the server has refused it
---@field private is_doubted? boolean the open batch got 400, and a poll must show whether it is at fault
local Delivery = {}
Delivery.__index = Delivery

local LARGEST_PACKET = 24000 -- what 255 parts of a text SMS carry

-- Trying again soon would not help with these.
local LASTING = {
  [400] = "it refuses even an empty poll", [401] = "it wants a password",
  [403] = "this device is not allowed", [407] = "it wants a password", [450] = "it wants encryption",
}

---@param source m2m.UplinkSource
---@param options m2m.DeliveryOptions
---@return m2m.Delivery
function Delivery.new(source, options)
  return setmetatable({
    source = source, options = options, map = options.map, not_before = 0, steps = 0,
  }, Delivery)
end

---@return boolean
function Delivery:has_records()
  return self.source:has_due()
end

---@return boolean whether the next request will carry records, and not be a poll
function Delivery:next_has_records()
  return not (self.is_doubted or self.polls_first) and self:has_records()
end

---@param problem string
---@param now number
---@param slowly? boolean
function Delivery:postpone(problem, now, slowly)
  if problem ~= self.last_problem then log.limited("m3da: %s; will try again", problem) end
  self.last_problem, self.not_before = problem, now + self.options.backoff:next(slowly)
end

---With neither result, the batch was too large to leave, and has been refused.
---@private
---@param server_size? integer
---@return m2m.M3daRequest?
---@return string? problem of the disk
function Delivery:pack_batch(server_size)
  local options = self.options
  local room = options.room or server_size or math.huge
  -- Shortcuts are left out of the measure, since a batch may have to leave again without them.
  local function measure(records) return #columns.pack(records, options.compact) end
  local batch, problem = self.source:next_batch { size = room, measure = measure }
  if not batch then return nil, problem end
  local count, bytes = #batch.records, columns.pack(batch.records, options.compact, self.map)
  -- A batch that was opened for another transport keeps its id for as long as it can leave at all.
  if options.room and count > 1 then room = LARGEST_PACKET end
  if #bytes <= room then return { id = batch.id, count = count, bytes = bytes, map = self.map } end
  local reason = options.room and "it does not fit a packet" or "it is over the server's max_size"
  return nil, select(2, self.source:refuse(reason))
end

---@param now number
---@param server_size? integer the `max_size` that it has stated
---@return m2m.M3daRequest? request a poll, if there are no records; nil if the disk failed
function Delivery:next_request(now, server_size)
  while self:next_has_records() do
    local request, problem = self:pack_batch(server_size)
    if problem then self:postpone(problem, now) end
    if request or problem then return request end
  end
  return { id = self.source:new_id(), bytes = "" }
end

---@private
---@param request m2m.M3daRequest
---@param was_doubted? boolean
---@param now number
function Delivery:succeed(request, was_doubted, now)
  if was_doubted then
    -- The server took a poll after refusing a batch, so one of its records is at fault, or its size.
    local _, problem = self.source:refuse "the server refused it with status 400"
    if problem then
      self:postpone(problem, now)
      return
    end
  elseif request.count then
    self.source:accept()
  end
  if was_doubted or request.count then self.steps = self.steps + 1 end
  self.last_problem, self.has_reached = nil, true
  self.options.backoff:reset()
end

---@param request m2m.M3daRequest
---@param status any
---@param now number
function Delivery:settle(request, status, now)
  local was_doubted = self.is_doubted
  self.is_doubted, self.polls_first = status == 400 and request.count ~= nil, false
  if self.is_doubted then return end
  if status == 200 then
    self:succeed(request, was_doubted, now)
  elseif status == 451 and request.map then
    log.limited("m3da: the server lacks version %d of the shortcut map; going on without it",
      request.map.version)
    self.map = nil
  elseif LASTING[status] then
    self:postpone(("the server gave status %s: %s"):format(status, LASTING[status]), now, true)
  else
    local shown = type(status) == "number" and status or "that is not a number"
    self:postpone("the server gave status " .. shown, now)
  end
end

return Delivery
