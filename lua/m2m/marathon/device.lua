-- What a MarathonTP server does with a frame that the C responder left. It has no I/O: frames come
-- in with the time, and answers go to a function.

local Exchange = require "m2m.marathon.exchange"
local RecentWrites = require "m2m.marathon.recent_writes"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").marathon
local entries = require "m2m.marathon.entries"
local frame = require "m2m.marathon.frame"
local log = require "m2m.log"
local task = require "m2m.loop.task"

---@class m2m.MarathonTransport
---@field send fun(self: m2m.MarathonTransport, bytes: string, peer: m2m.Peer)
---@field name_of fun(peer: m2m.Peer): string

---@class m2m.MarathonDevice
---@field responder userdata
---@field exchange m2m.Exchange
---@field encrypted boolean
---@field recent_writes m2m.RecentWrites
---@field private callers table<m2m.Peer, m2m.Caller>
---@field private running integer requests whose handlers have not returned
local Device = {}
Device.__index = Device

local MAX_RUNNING = 1024

---@param tree m2m.Tree
---@param options m2m.MarathonServerOptions
---@return m2m.MarathonDevice
function Device.new(tree, options)
  local responder =
    codec.responder(options.max_frame or frame.DEFAULT_MAX_FRAME, options.password, options.crc)
  return setmetatable({
    responder = responder, exchange = Exchange.new(entries.declare(tree, options), responder),
    encrypted = options.password ~= nil, recent_writes = RecentWrites.new(),
    callers = setmetatable({}, { __mode = "v" }), running = 0,
  }, Device)
end

---@private
---@param transport m2m.MarathonTransport
---@param peer m2m.Peer
---@return m2m.Caller
function Device:new_caller(transport, peer)
  local caller = { protocol = "marathon", peer = transport.name_of(peer), authenticated = false }
  self.callers[peer] = caller
  return caller
end

---@param self m2m.MarathonDevice
---@param transport m2m.MarathonTransport
---@param peer m2m.Peer
---@param head integer
---@param list (integer|string)[] the request's fields
---@param write? m2m.RecentWrite
local function answer(self, transport, peer, head, list, write)
  local exchange, caller = self.exchange, self.callers[peer] or self:new_caller(transport, peer)
  self.running = self.running + 1
  if write then
    local codes = {}
    for i = 1, #list // 2 do codes[i] = exchange:write(list[2 * i - 1], list[2 * i], caller) end
    write.codes, write.time, list = codes, math.max(write.time, clock.now()), codes
  else
    for i = 1, #list do list[i] = exchange:read(list[i], caller) end
  end
  self.running = self.running - 1
  transport:send(self.responder:answer(head, list), peer)
end

---Each request runs as a task, so one that waits delays no other.
---@param bytes string
---@param peer m2m.Peer
---@param transport m2m.MarathonTransport
---@param now number
function Device:receive(bytes, peer, transport, now)
  local head, is_write, list = self.responder:receive(bytes)
  if not head then
    return log.limited("marathon: dropped a frame from %s: %s", transport.name_of(peer), is_write)
  elseif self.running >= MAX_RUNNING then
    self.responder:count "failed"
    return log.limited("marathon: dropped a request: %d are waiting for handlers", MAX_RUNNING)
  elseif not is_write then
    return task.start("marathon", answer, self, transport, peer, head, list)
  end
  local content = self.encrypted and bytes or bytes:match "^[^}]*"
  local lifetime = self.exchange.entries[entries.RETRANSMIT_INTERVAL].node.value / 1000
  local write, is_new = self.recent_writes:note(peer, content, now, lifetime)
  if is_new then
    task.start("marathon", answer, self, transport, peer, head, list, write)
  elseif write.codes then
    self.responder:count "retried"
    transport:send(self.responder:answer(head, write.codes), peer)
  end
end

return Device
