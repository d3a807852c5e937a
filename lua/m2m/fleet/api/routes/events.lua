-- The route for live events, as Server-Sent Events.

local Future = require "m2m.loop.future"
local inputs = require "m2m.fleet.api.inputs"
local json = require "m2m.json"
local log = require "m2m.log"
local reply = require "m2m.fleet.api.reply"

local MEDIA = "text/event-stream"
local MAX_STREAMS, MAX_UNREAD = 64, 4 << 20
-- Proxies close a connection that stays silent for a minute.
local HEARTBEAT = 25

---So that an event is encoded once, however many streams it goes to.
---@type table<table, string>
local frames = setmetatable({}, { __mode = "k" })

---@class m2m.EventStream
---@field private exchange m2m.HttpExchange
---@field private counts {streams: integer}
---@field private subscription {close: fun(self: table)}
---@field private unread string[]
---@field private size integer of those
---@field private stirred m2m.Future
local Stream = {}
Stream.__index = Stream

---A client that falls behind is cut off, so that it knows that it has missed something.
---@param event table
function Stream:add(event)
  if self.exchange.ended then return end
  if self.size > MAX_UNREAD then
    log.limited("closed an event stream: over %d bytes were unread", MAX_UNREAD)
    return self.exchange:abort()
  end
  local frame = frames[event] or ("event: %s\ndata: %s\n\n"):format(event.type, json.encode(event))
  frames[event], self.unread[#self.unread + 1], self.size = frame, frame, self.size + #frame
  self.stirred:resolve()
end

---@return string bytes the next events, or a comment if none came in time
function Stream:take()
  self.stirred:wait(HEARTBEAT)
  local bytes = table.concat(self.unread)
  self.unread, self.size, self.stirred = {}, 0, Future.new()
  return bytes ~= "" and bytes or ":\n\n"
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
  function exchange.on_close() stream.stirred:resolve() end
  reply.send(exchange, 200, MEDIA, nil, { ["X-Accel-Buffering"] = "no" })
  exchange:watch()
  local open = exchange:write ": ready\n\n"
  while open do open = exchange:write(stream:take()) end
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
