-- What a device asks of its server next, and what each reply means for the open batch. It has no I/O, and
-- outlives any one connection. docs/m3da-wire.md has the headers.
--
-- Only 200 accepts data. A batch whose reply was lost may be at the server, so its records can leave under
-- another id only if the server has promised never to store it, or is one that knows no ids at all. A batch
-- leaves unsynced only if it carries marks, on a stream, to a server that is known to keep them.

local Pace = require "m2m.uplink.pace"
local log = require "m2m.base.log"

---@class m2m.M3daRequest
---@field id string for the header `batch`
---@field bytes string its payload; empty for a poll
---@field header table more of it
---@field spare number bytes that further headers may take
---@field count? integer of records; nil for a poll
---@field origins? integer[][] for each Message of its payload, the positions of its records in the batch
---@field map? m2m.ShortcutMap that its payload uses

---@class m2m.DeliveryOptions
---@field backoff m2m.Backoff
---@field compact? boolean
---@field map? m2m.ShortcutMap
---@field room? integer for a payload, on a transport with packets
---@field is_one_way? boolean

---A "foreign" server ignores `batch`. A "plain" one drops repeats, and one with "marks" keeps those too.
---@alias m2m.ServerKind "foreign"|"plain"|"marks"

---@class m2m.Delivery
---@field not_before number when the next request may leave
---@field last_problem? string nil while all is well
---@field has_reached? boolean the server has given 200
---@field polls_first? boolean before the next batch, to learn the server's `max_size` or that the link works
---@field server_size? integer its `max_size`, as of the latest connection on which it spoke
---@field steps integer counts each time that a batch was accepted or refused
---@field timeouts integer of batches in a row
---@field private source m2m.UplinkSource
---@field private options m2m.DeliveryOptions
---@field private kind? m2m.ServerKind nil until it has been heard; only "marks" outlasts a restart
---@field private next_start_asks? boolean the disk says "marks"; until then no batch may leave unsynced
---@field private secrets m2m.Secrets
---@field private pace m2m.Pace
---@field private losses? m2m.Losses from the first loss on
---@field private map? m2m.ShortcutMap nil once the server has refused it
---@field private will_shrink? boolean the batch that was lost, if it is cut anew; packets count as such
---@field private got_400? boolean the open batch did, and a poll must show whether it is at fault
local Delivery = {}
Delivery.__index = Delivery

local LARGEST_PACKET = 24000 -- what 255 parts of a text SMS carry
-- Before it sends more than this again, it finds out whether the server would let it send less.
local WORTH_A_POLL = 2048
-- What the headers `at` and `ask` take besides the marks.
local AROUND_MARKS = 10

local TWIN = "m3da: another device seems to use this id, or this one was resumed from a snapshot"

-- Trying again soon would not help with these.
local LASTING = {
  [400] = "it refuses even an empty poll", [401] = "it wants a password",
  [403] = "this device is not allowed", [407] = "it wants a password", [450] = "it wants encryption",
}

---@param source m2m.UplinkSource
---@param options m2m.DeliveryOptions
---@return m2m.Delivery
function Delivery.new(source, options)
  local secrets = source:secrets()
  local kind = options.is_one_way and "plain" or secrets:get "server" == "marks" and "marks" or nil
  return setmetatable({
    source = source, options = options, map = options.map, not_before = 0, steps = 0, timeouts = 0,
    secrets = secrets, kind = kind, next_start_asks = kind == "marks", pace = Pace.new(),
  }, Delivery)
end

---@return boolean
function Delivery:has_records()
  return self.source:has_due()
end

---@private
---@return boolean
function Delivery:must_ask()
  return self.kind == "marks" and self.source:is_in_doubt()
end

---@return boolean whether the next request will carry records, and not be a poll
function Delivery:next_has_records()
  return not (self.got_400 or self.polls_first) and self:has_records() and not self:must_ask()
end

---@param problem string
---@param now number
---@param slowly? boolean
function Delivery:postpone(problem, now, slowly)
  if problem ~= self.last_problem then log.limited("m3da: %s; will try again", problem) end
  self.last_problem, self.not_before = problem, now + self.options.backoff:next(slowly)
end

---@private
---@param room number
---@return m2m.BatchLimit
function Delivery:limit(room)
  local options, wants_marks = self.options, self.kind == nil or self.kind == "marks"
  -- Shortcuts are left out of the measure, since a batch may have to leave again without them.
  local function measure(records, marks)
    local size = #require("m2m.m3da.wire.columns").pack(records, options.compact)
    return size + (marks and #require("m2m.m3da.wire.marks").pack(marks, "") + AROUND_MARKS or 0)
  end
  return {
    size = options.room or math.min(room, self.pace.size), measure = measure, wants_marks = wants_marks,
    measures_marks = options.room ~= nil,
  }
end

---@private
---@param request m2m.M3daRequest
---@param marks? m2m.Marks
function Delivery:add_marks(request, marks)
  local packed = marks and require("m2m.m3da.wire.marks").pack(marks, request.id)
  if packed and #packed + AROUND_MARKS <= request.spare then
    request.header.at, request.spare = packed, request.spare - #packed - AROUND_MARKS
    -- A backup can be older than the device's first word with its server.
    if not self.kind then request.header.ask = "" end
  end
  -- A datagram can arrive after the next start has asked. Only its id lets the server turn it away.
  local may_be_late = self.options.room ~= nil
  if may_be_late or not (request.header.at and self.next_start_asks) then self.source:sync_batch() end
end

---With neither result, the batch was too large to leave, and has been refused.
---@private
---@param server_size? integer
---@return m2m.M3daRequest?
---@return string? problem of the disk
function Delivery:pack_batch(server_size)
  local options = self.options
  local room = options.room or server_size or math.huge
  local batch, problem = self.source:next_batch(self:limit(room))
  if not batch then return nil, problem end
  local bytes, origins = require("m2m.m3da.wire.columns").pack(batch.records, options.compact, self.map)
  -- A batch that was opened for another transport keeps its id for as long as it can leave at all.
  if options.room and batch.records[2] then room = LARGEST_PACKET end
  if #bytes > room then
    local reason = options.room and "it does not fit a packet" or "it is over the server's max_size"
    return nil, select(2, self.source:refuse(reason))
  end
  local request = {
    id = batch.id, count = #batch.records, bytes = bytes, origins = origins, map = self.map, header = {},
    spare = (options.room or math.huge) - #bytes,
  }
  self:add_marks(request, batch.marks)
  return request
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
  local ask = self:must_ask() and not self.got_400 and (self.source:open_id() or "") or nil
  return { id = self.source:new_id(), bytes = "", header = { ask = ask }, spare = math.huge }
end

---@param header table of a reply to a request that had `m2m`
function Delivery:note_server(header)
  local kind = header.m2m and "marks" or header.batch and "plain" or "foreign"
  local stored = kind == "marks" and kind or ""
  local is_stored = (self.secrets:get "server" or "") == stored or self.secrets:set("server", stored, true)
  self.kind, self.next_start_asks = kind, is_stored and kind == "marks"
end

---@param request m2m.M3daRequest whose connection has ended with no reply
---@param has_timed_out boolean
---@param now number
function Delivery:note_loss(request, has_timed_out, now)
  self.losses = self.losses or require("m2m.m3da.device.losses").new()
  self.losses:note_loss(request.count, has_timed_out)
  if not request.count then return end
  self.timeouts = has_timed_out and self.timeouts + 1 or self.timeouts
  self.pace:note_loss(#request.bytes)
  self.will_shrink = self.options.room ~= nil or #request.bytes > self.pace.size
  self.source:doubt()
  local may_be_too_large = not self.kind and #request.bytes > WORTH_A_POLL
  if may_be_too_large or self.kind ~= "plain" and self.losses:is_suspect(now) then self.polls_first = true end
end

---@private
---@param reason string
---@param positions? table<integer, true>
---@return string? problem of the disk
function Delivery:refuse(reason, positions)
  local _, problem = self.source:refuse(reason, positions)
  if not problem then self.steps = self.steps + 1 end
  return problem
end

---@private
---@param request m2m.M3daRequest a poll that got 200
---@param header table of its reply
---@param now number
---@return string? problem of the disk
function Delivery:follow_poll(request, header, now)
  local marks = request.header.ask and type(header.marks) == "string"
    and require("m2m.m3da.wire.marks").unpack(header.marks) or nil
  local may_cut_anew = marks ~= nil and not header.has or self.kind == "foreign"
  local losses = self.source:open_id() and self.losses
  if losses and may_cut_anew and losses:should_refuse(now, marks ~= nil, self.will_shrink) then
    local problem = self:refuse "the connection ends each time that it is sent"
    if problem then return problem end
  end
  if self.losses then self.losses:note_poll() end
  if not request.header.ask then return nil end
  -- With no answer, all that is safe is to go on as before.
  return (select(2, self.source:reconcile(marks or {}, not marks or header.has == true)))
end

---@private
---@param request m2m.M3daRequest a batch that got 200
---@param seconds? number
function Delivery:accept(request, seconds)
  self.source:accept()
  self.steps, self.timeouts = self.steps + 1, 0
  if self.losses then self.losses:note_success() end
  if seconds then self.pace:note_answer(#request.bytes, seconds) end
end

---@param request m2m.M3daRequest
---@param refused any the header
---@return table<integer, true>? positions in the batch of the records that it names; nil if it names none
local function named_in(request, refused)
  local positions = {}
  for at = 1, type(refused) == "string" and #refused - 3 or 0, 4 do
    local message, row = (">I2I2"):unpack(refused, at)
    local origins = request.origins[message] or {}
    for i, position in ipairs(origins) do
      if row == 0 or row == i or not origins[2] then positions[position] = true end
    end
  end
  return next(positions) and positions or nil
end

---@private
---@param request m2m.M3daRequest a batch that got 400
---@param header table
---@return string? problem of the disk
function Delivery:follow_400(request, header)
  local positions = named_in(request, header.refused)
  self.got_400 = not positions
  if not positions then return nil end
  local words = type(header.reason) == "string" and ": " .. header.reason:sub(1, 200) or ""
  return self:refuse("the server refused it with status 400" .. words, positions)
end

---@private
---@param request m2m.M3daRequest
---@param status any
---@param now number
function Delivery:follow_failure(request, status, now)
  if status == 451 and request.map then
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

---@param request m2m.M3daRequest
---@param header table of its reply
---@param now number
---@param seconds? number since it left
function Delivery:settle(request, header, now, seconds)
  local status, got_400, problem = header.status, self.got_400, nil
  self.got_400, self.polls_first = false, false
  if header.twin then log.limited(TWIN) end
  if status == 400 and request.count then
    problem = self:follow_400(request, header)
  elseif status == 409 and request.count and self.kind == "marks" then
    self.source:doubt()
  elseif status ~= 200 then
    self:follow_failure(request, status, now)
  elseif request.count then
    self:accept(request, seconds)
  elseif got_400 then
    -- The server took a poll after refusing a batch, so one of its records is at fault, or its size.
    problem = self:refuse "the server refused it with status 400"
  else
    problem = self:follow_poll(request, header, now)
  end
  if problem then
    self:postpone(problem, now)
  elseif status == 200 then
    self.last_problem, self.has_reached = nil, true
    self.options.backoff:reset()
  end
end

return Delivery
