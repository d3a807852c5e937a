-- What a MarathonTP server does with a frame that the C responder left. It has no I/O: frames come
-- in with the time, and answers go to a function.

local Exchange = require "m2m.marathon.server.variables"
local RecentWrites = require "m2m.marathon.server.recent_writes"
local clock = require "m2m.loop.clock"
local codec = require("m2m.core").marathon
local entries = require "m2m.marathon.exchange.entries"
local frame = require "m2m.marathon.wire.frame"
local log = require "m2m.base.log"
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

---May wait.
---@private
---@param bytes string
---@param fields (integer|string)[] indexes and values in turn
---@param peer m2m.Peer
---@param caller m2m.Caller
---@param now number
---@return string[]? codes nil for a repeat of a write that is still running
function Device:write(bytes, fields, peer, caller, now)
  local content = self.encrypted and bytes or bytes:match "^[^}]*"
  local lifetime = self.exchange.entries[entries.RETRANSMIT_INTERVAL].node.value / 1000
  local write, is_new = self.recent_writes:note(peer, content, now, lifetime)
  if not is_new then
    if write.codes then self.responder:count "retried" end
    return write.codes
  end
  local codes = self.exchange:write_all(fields, caller)
  write.codes, write.time = codes, math.max(write.time, clock.now())
  return codes
end

---May wait.
---@param bytes string
---@param peer m2m.Peer
---@param transport m2m.MarathonTransport
---@param now number
function Device:serve(bytes, peer, transport, now)
  local responder, exchange = self.responder, self.exchange
  local head, is_write, list = responder:receive(bytes)
  if not head then
    return log.limited("marathon: dropped a frame from %s: %s", transport.name_of(peer), is_write)
  elseif self.running >= MAX_RUNNING then
    responder:count "failed"
    return log.limited("marathon: dropped a request: %d are waiting for handlers", MAX_RUNNING)
  end
  local caller = self.callers[peer] or self:new_caller(transport, peer)
  self.running = self.running + 1
  if is_write then
    list = self:write(bytes, list, peer, caller, now)
  else
    for i = 1, #list do list[i] = exchange:read(list[i], caller) end
  end
  self.running = self.running - 1
  if list then transport:send(responder:answer(head, list), peer) end
end

---Takes the arguments of `serve`, and runs that as a task, so a request that waits delays no other.
---@param ... any
function Device:receive(...)
  task.start("marathon", self.serve, self, ...)
end

return Device
