-- MarathonTP frames over a serial line, which is opened again whenever it is lost.

local Backoff = require "m2m.loop.backoff"
local Link = require "m2m.net.link"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").marathon
local line_settings = require "m2m.net.transports.serial.settings"
local log = require "m2m.base.log"
local loop = require "m2m.loop"

---@class m2m.MarathonLineOptions
---@field encrypted boolean
---@field serving? boolean keeps the loop running
---@field on_frame fun(bytes: string, line: m2m.MarathonLine) must not wait
---@field on_noise? fun()

---@class m2m.MarathonLine: m2m.LinkHandler, m2m.MarathonTransport
---@field address string
---@field expects_no_crc? boolean so a frame ends at its brace, with no wait
---@field options m2m.MarathonLineOptions
---@field private link m2m.Link
---@field private framer? userdata
---@field private gap number
---@field private idle_timer? m2m.Timer
---@field private noise integer bytes since the last frame
---@field private problem? string why the line was lost, until it carries bytes again
local Line = {}
Line.__index = Line

local FIRST_BACKOFF, MAX_BACKOFF = 0.1, 2
local MAX_BACKLOG = 16 << 10
-- USB adapters hand bytes over in bursts, some 16 ms apart.
local ADAPTER_DELAY = 0.05

---@param where m2m.Address
---@param options m2m.MarathonLineOptions
---@return m2m.MarathonLine?
---@return string? message
---@return string? code
function Line.open(where, options)
  local self = setmetatable({
    options = options, noise = 0, gap = ADAPTER_DELAY + 4 * line_settings.byte_time(where.line),
  }, Line)
  self.link = Link.new(where, self, Backoff.new(FIRST_BACKOFF, MAX_BACKOFF), 0)
  self.address = self.link.address
  function self.name_of() return self.address end
  local opened, message, code = self.link:open()
  return opened and self, message, code
end

function Line:on_connect()
  self.framer = codec.framer(self.options.encrypted)
  if not self.options.serving then self.link.stream:let_loop_end() end
end

---@private
---@param idle boolean
function Line:read_frames(idle)
  while self.framer do
    local bytes, noise = self.framer:next(idle)
    -- A line end after a frame is not noise, and a run of noise counts once.
    if self.noise <= 2 and self.noise + noise > 2 and self.options.on_noise then self.options.on_noise() end
    self.noise = bytes and 0 or self.noise + noise
    if not bytes then return end
    self.options.on_frame(bytes, self)
  end
end

---@param bytes string
function Line:on_data(bytes)
  if self.problem then log.info("marathon: %s is back", self.address) end
  self.problem = nil
  self.framer:feed(bytes)
  self:read_frames(self.expects_no_crc == true)
  if self.idle_timer then self.idle_timer:cancel() end
  -- Only silence tells that no CRC follows a frame.
  self.idle_timer = self.framer and loop.at(clock.now() + self.gap, function() self:read_frames(true) end)
end

---@param message string
function Line:on_down(message)
  self.framer = nil
  if not self.problem then log.limited("marathon: %s; will open it again", message) end
  self.problem = message
end

---A frame that cannot leave is dropped, as on a network.
---@param bytes string
---@return string? problem
function Line:send(bytes)
  local stream = self.link.stream
  if not stream then return self.problem end
  if stream:backlog() > MAX_BACKLOG then return "the line is not taking bytes" end
  stream:write(bytes)
end

---For a request that has failed, so that flow control cannot let it out later.
function Line:discard()
  local stream = self.link.stream
  if not (stream and stream.discard) then return end
  stream.discard()
  if stream:backlog() == 0 then return end
  stream:abort()
  self.link:drop "flow control holds back its bytes"
end

function Line:close()
  self.framer = nil
  if self.idle_timer then self.idle_timer:cancel() end
  self.link:close()
end

return Line
