-- A serial line for a script's stream. It is opened again whenever it is lost, and passes to the next
-- script at a reload, with the bytes that have not been read.

local Backoff = require "m2m.loop.backoff"
local Channel = require "m2m.net.channel"
local Link = require "m2m.net.link"
local address = require "m2m.net.address"
local handover = require "m2m.loop.handover"
local line_settings = require "m2m.net.transports.serial.settings"
local log = require "m2m.base.log"
local serve = require "m2m.net.serve"

---@class m2m.SerialLine: m2m.LinkHandler
---@field channel m2m.Channel
---@field notify fun() that of the stream which has it now
---@field package link m2m.Link
---@field private is_lost? boolean until it carries bytes again
local Line = {}
Line.__index = Line

local FIRST_BACKOFF, MAX_BACKOFF = 0.1, 2

---@param where m2m.Address
---@param notify fun()
---@return m2m.SerialLine?
---@return string? message
---@return string? code
local function open(where, notify)
  local self = setmetatable({ channel = Channel.new(address.format(where)), notify = notify }, Line)
  self.channel.byte_time = line_settings.byte_time(where.line)
  function self.channel.on_change() self.notify() end
  self.link = Link.new(where, self, Backoff.new(FIRST_BACKOFF, MAX_BACKOFF), 0)
  local opened, message, code = self.link:open()
  return opened and self, message, code
end

---Gives a stream its line.
---@param stream m2m.ScriptStream
---@param where m2m.Address
---@return m2m.ScriptStream?
---@return string? message
---@return string? code
function Line.attach(stream, where)
  local loan, message, code = handover.take {
    key = serve.key_of(where), terms = "stream " .. address.format(where),
    fields = { notify = stream.notify }, on_latest = stream.notify,
    open = function() return open(where, stream.notify) end,
  }
  if not loan then return nil, message, code end
  stream.loan, stream.channel = loan, loan:thing().channel
  return stream
end

function Line:on_connect()
  self.channel:replace_connection(self.link.stream --[[@as m2m.StreamConnection]])
end

---@param bytes string
function Line:on_data(bytes)
  if self.is_lost then log.info("%s is back", self.link.address) end
  self.is_lost = false
  self.channel:on_data(bytes)
end

---@param message string
function Line:on_down(message)
  if not self.is_lost then log.limited("%s; will open it again", message) end
  self.is_lost = true
  self.channel:replace_connection(nil)
end

---Only a write that has given up leaves bytes behind, and those must not keep the line locked.
function Line:close()
  local stream = self.link.stream --[[@as m2m.StreamConnection?]]
  if stream and stream:backlog() > 0 then stream:abort() end
  self.link:close()
end

return Line
