-- What lies between a connection and the script's stream on it: the bytes that were read ahead, and how
-- the connection has ended. Nothing here waits.
--
-- A serial line's channel outlasts its connections. Each has a buffer of its own, and no read spans two,
-- so half a frame is never joined to the next.

local Buffer = require "m2m.net.buffer"
local clock = require "m2m.loop.clock"
local loop = require "m2m.loop"

---@class m2m.Channel: m2m.Receiver
---@field name string for messages
---@field connection? m2m.StreamConnection while it can be written to
---@field on_change fun() must not wait
---@field on_finish? fun() called once no more will come
---@field ending? string why no more will come
---@field is_broken? boolean it did not end in good order
---@field read_ahead integer bytes; past these, the peer has to wait
---@field keeps_latest? boolean until the first read, the oldest bytes make way and the peer never waits
---@field byte_time? number seconds, on a serial line
---@field private buffers m2m.Buffer[] the oldest first
---@field private is_paused? boolean
local Channel = {}
Channel.__index = Channel

local READ_AHEAD = 64 << 10
local POLL = 0.05

local function nothing() end

---@param name string
---@param connection? m2m.StreamConnection which it starts
---@return m2m.Channel
function Channel.new(name, connection)
  local self = setmetatable({
    name = name, connection = connection, on_change = nothing, read_ahead = READ_AHEAD,
    buffers = { Buffer.new() },
  }, Channel)
  if connection then connection:start(self) end
  return self
end

---@param paused boolean
function Channel:set_paused(paused)
  if paused == (self.is_paused or false) or not self.connection then return end
  self.is_paused = paused
  self.connection:set_paused(paused)
end

---@return integer bytes
function Channel:unread()
  local size = 0
  for _, buffer in ipairs(self.buffers) do size = size + buffer.size end
  return size
end

---@return integer bytes that were written, and that the peer has yet to take
function Channel:undelivered()
  local connection = self.connection
  if not connection then return 0 end
  local unwritten = connection.unwritten or connection.backlog
  return unwritten(connection) + (connection.in_transit and connection:in_transit() or 0)
end

---@param bytes string
function Channel:on_data(bytes)
  local buffer = self.buffers[#self.buffers]
  buffer:add(bytes)
  local excess = self:unread() - self.read_ahead
  if excess > 0 and self.keeps_latest then buffer:drop(excess) else self:set_paused(excess > 0) end
  self.on_change()
end

---@param problem? string
function Channel:on_end(problem)
  if not self.ending then self.ending, self.is_broken = problem or "closed by the peer", problem ~= nil end
  if problem and self.connection then
    self.connection:abort()
    self.connection = nil
  end
  if self.on_finish then self.on_finish() end
  self.on_change()
end

---For a serial line that is lost, or is back.
---@param connection? m2m.StreamConnection whose bytes the caller passes to `on_data`
function Channel:replace_connection(connection)
  local buffers = self.buffers
  buffers[buffers[#buffers].size > 0 and #buffers + 1 or #buffers] = Buffer.new()
  self.connection, self.is_paused = connection, false
  self.on_change()
end

---If it gives nothing, the connection is read on.
---@param method fun(buffer: m2m.Buffer, size: integer?, is_complete: boolean?): string?, boolean?
---@param size? integer
---@return string? bytes
---@return boolean? is_too_long
function Channel:take(method, size)
  local buffers = self.buffers
  self.keeps_latest = false
  while true do
    local bytes, is_too_long = method(buffers[1], size, self.ending and not self.is_broken)
    if bytes or is_too_long then return bytes, is_too_long end
    if not buffers[2] then break end
    table.remove(buffers, 1)
  end
  self:set_paused(false)
end

---@param connection m2m.StreamConnection
---@return boolean
local function is_sending(connection)
  return connection:backlog() > 0 or connection.in_transit ~= nil and connection:in_transit() > 0
end

---Closing a socket whose peer is still talking would reset it, and lose what is on its way there. So it
---drains until the peer has our bytes, which may be long before the peer closes.
---@param connection m2m.StreamConnection
local function hang_up(connection)
  local must_drain = is_sending(connection)
  connection:close(must_drain)
  if not (must_drain and connection.in_transit) then return end
  local function look()
    if is_sending(connection) then loop.at(clock.now() + POLL, look) else connection:abort() end
  end
  look()
end

function Channel:close()
  local connection = self.connection
  self.connection, self.buffers = nil, { Buffer.new() }
  if connection then hang_up(connection) end
  self:on_end "the stream is closed"
end

return Channel
