-- The route for live events, as Server-Sent Events.

local Future = require "m2m.loop.future"
local breather = require("m2m.fleet.paging").breather
local check = require "m2m.base.check"
local inputs = require "m2m.fleet.http.inputs"
local json = require "m2m.base.json"
local log = require "m2m.base.log"
local reply = require "m2m.fleet.http.reply"

local MEDIA = "text/event-stream"
local MAX_STREAMS, MAX_UNREAD = 64, 4 << 20
local VALUES_PER_FRAME, WRITE_SIZE = 1000, 64 << 10
-- Proxies close a connection that stays silent for a minute.
local HEARTBEAT = 25

---What is known of an event, so that it is worked out once, however many streams it goes to.
---@type table<table, {weight: integer, frames: string[]}>
local notes = setmetatable({}, { __mode = "k" })

---@param value any
---@return integer bytes roughly those of its JSON, as far as the limit, for a small part of the work
local function weigh(value)
  if type(value) == "string" then return #value + 3 end
  if type(value) ~= "table" then return 8 end
  local bytes = 2
  for key, member in next, value do
    bytes = bytes + weigh(key) + weigh(member)
    if bytes > MAX_UNREAD then break end
  end
  return bytes
end

---@param event table
---@param part integer
---@param breathe fun()
---@return string? frame nil past the event's last part
local function encode_part(event, part, breathe)
  local first, values = (part - 1) * VALUES_PER_FRAME + 1, event.values
  if first > (values and #values or 1) then return nil end
  local slice = values and table.move(values, first, first + VALUES_PER_FRAME - 1, 1, {})
  local data = json.encode(check.merge(event, { values = slice }), nil, breathe)
  return ("event: %s\ndata: %s\n\n"):format(event.type, data)
end

---@class m2m.EventStream
---@field private exchange m2m.HttpExchange
---@field private counts {streams: integer}
---@field private subscription {close: fun(self: table)}
---@field private unread table[] events
---@field private size integer of those
---@field private stirred m2m.Future
local Stream = {}
Stream.__index = Stream

---A client that falls behind is cut off, so that it knows that it has missed something.
---Every device waits while this runs, so the encoding is left to the stream's own task.
---@param event table
function Stream:add(event)
  if self.exchange.ended then return end
  if self.size > MAX_UNREAD then
    log.limited("closed an event stream: over %d bytes were unread", MAX_UNREAD)
    return self.exchange:abort()
  end
  notes[event] = notes[event] or { weight = weigh(event), frames = {} }
  self.unread[#self.unread + 1], self.size = event, self.size + notes[event].weight
  self.stirred:resolve()
end

---Sends the next events, or a comment if none come in time.
---@return boolean open
function Stream:send()
  self.stirred:wait(HEARTBEAT)
  local events, pieces, size, breathe = self.unread, {}, 0, breather()
  self.unread, self.size, self.stirred = {}, 0, Future.new()
  for _, event in ipairs(events) do
    local frames = notes[event].frames
    for part = 1, math.maxinteger do
      frames[part] = frames[part] or encode_part(event, part, breathe)
      if not frames[part] then break end
      if size >= WRITE_SIZE then
        if not self.exchange:write(table.concat(pieces)) then return false end
        pieces, size = {}, 0
      end
      pieces[#pieces + 1], size = frames[part], size + #frames[part]
    end
  end
  return self.exchange:write(pieces[1] and table.concat(pieces) or ":\n\n")
end

function Stream:__close()
  self.counts.streams = self.counts.streams - 1
  self.subscription:close()
end

---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function follow(fleet, call)
  local exchange, counts, device = call.exchange, call.api.counts, call.query.device
  if counts.streams >= MAX_STREAMS then
    return nil, ("there are already %d event streams"):format(MAX_STREAMS), "limit"
  end
  local stream = { exchange = exchange, counts = counts, unread = {}, size = 0, stirred = Future.new() }
  stream.subscription = fleet:subscribe(function(event)
    if not device or event.device == device then stream:add(event) end
  end)
  counts.streams = counts.streams + 1
  local _ <close> = setmetatable(stream, Stream)
  reply.send(exchange, 200, MEDIA, nil, { ["X-Accel-Buffering"] = "no" })
  exchange:watch()
  local open = exchange:write ": ready\n\n"
  while open do open = stream:send() end
  return true
end

---@type m2m.HttpRoute[]
return {
  {
    name = "followEvents", method = "GET", path = "/api/v1/events",
    summary = "Follow events as they are stored: values, command, device and update. Each `data` is JSON.",
    query = { device = inputs.optional(inputs.string, "Only this device's.") },
    media = MEDIA, run = follow,
  },
}
