-- One TCP connection of an M3DA server: it feeds a session, one envelope at a time.

local Alarm = require "m2m.loop.alarm"
local Session = require "m2m.m3da.server_session"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.envelope"
local log = require "m2m.log"
local task = require "m2m.loop.task"

---@class m2m.M3daConnection: m2m.Receiver
---@field device? string as the server has it on record
---@field private server m2m.M3daServer
---@field private stream? m2m.Stream nil once closed
---@field private session m2m.ServerSession
---@field private decoder m2m.BysantDecoder
---@field private alarm m2m.Alarm
---@field private deadline? number for the envelope that is begun, or is owed to us
---@field private busy? boolean
---@field private ended? boolean the peer has stopped sending
local Connection = {}
Connection.__index = Connection

local MAX_BACKLOG = 1 << 20

---@param server m2m.M3daServer
---@param stream m2m.Stream
---@return m2m.M3daConnection
function Connection.new(server, stream)
  local self = setmetatable({
    server = server, stream = stream, session = Session.new(server.settings, stream:peer()),
    decoder = envelope.decoder(server.settings.limits),
  }, Connection)
  self.alarm = Alarm.new(function() self:check_deadline() end)
  stream.max_backlog = MAX_BACKLOG
  stream:start(self)
  self:set_deadline()
  return self
end

---@private
function Connection:check_deadline()
  if not self.deadline or clock.now() < self.deadline then return self.alarm:set(self.deadline) end
  log.limited("m3da: dropped %s: it did not go on in time", self.device or self.stream:peer())
  self:close()
end

---A device may stay silent between sessions for as long as it likes. More bytes of one envelope
---do not extend its time.
---@private
function Connection:set_deadline()
  local expecting = self.session:is_owed() or not self.decoder:finish()
  self.deadline = expecting and (self.deadline or clock.now() + self.server.timeout) or nil
  self.alarm:set(self.deadline)
end

---@private
---@param bytes? string
function Connection:send(bytes)
  if bytes and self.stream then self.stream:write(bytes) end
end

---@private
---@param object m2m.BysantObject
function Connection:handle(object)
  local opened, problem = envelope.unwrap(object)
  local refusal = opened and self.session:admit(opened) or problem and self.session:refusal(problem)
  if refusal then return self:send(refusal) end
  self.server:register(self, self.session.device)
  self:send(self.session:answer(opened))
end

---Runs as a task.
---@private
function Connection:serve()
  while self.stream do
    local object, problem = self.decoder:next()
    if problem then self:send(self.session:refusal(problem)) end
    if problem or not object and self.ended then return self:close(true) end
    if not object then break end
    self.deadline = nil
    if select(3, task.try("m3da", self.handle, self, object)) then return self:close() end
  end
  self.busy = false
  if not self.stream then return end
  self.stream:set_paused(false)
  self:set_deadline()
  self:hurry()
end

---@private
function Connection:resume()
  if self.busy then return end
  self.busy = true
  task.start("m3da", self.serve, self)
  -- A handler is waiting. Leave further bytes with the system, where they slow their sender.
  if self.busy and self.stream then self.stream:set_paused(true) end
end

---@param bytes string
function Connection:on_data(bytes)
  self.decoder:feed(bytes)
  self:resume()
end

---@param problem? string
function Connection:on_end(problem)
  self.ended = true
  if problem then self:close() else self:resume() end
end

---Knocks, if commands are waiting and no reply is about to take them along.
function Connection:hurry()
  if not self.busy then self:send(self.session:knock()) end
end

---@param drain? boolean as for a stream
function Connection:close(drain)
  if not self.stream then return end
  self.stream:close(drain)
  self.stream, self.deadline = nil, nil
  self.alarm:set(nil)
  self.server:forget(self)
end

return Connection
