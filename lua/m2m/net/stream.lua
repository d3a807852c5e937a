-- A connection or a serial line. What is written in one turn of the loop leaves in one system call.

local Future = require "m2m.loop.future"
local address = require "m2m.net.address"
local clock = require "m2m.loop.clock"
local failure = require "m2m.net.failure"
local interrupt = require "m2m.loop.interrupt"
local jobs = require "m2m.loop.jobs"
local loop = require "m2m.loop"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.Stream: m2m.StreamConnection
---@field on_close? fun() called just before its handle is closed
---@field discard? fun() drops what flow control holds back in the system
---@field private scheme string
---@field private handle? userdata nil once closed
---@field private fd? integer
---@field private receiver? m2m.Receiver
---@field private on_read? fun(cause: string?, bytes: string?)
---@field private gathered string[]
---@field private gathered_size integer
---@field private queued integer bytes that the system has yet to take
---@field private reading? boolean
---@field private paused? boolean
---@field private ended? boolean
---@field private linger? m2m.Timer
local Stream = {}
Stream.__index = Stream

local GATHER_LIMIT = 64 << 10
local LINGER = 5

---@param handle uv.uv_stream_t that it takes charge of
---@param scheme string
---@return m2m.Stream
function Stream.new(handle, scheme)
  resources.handle(handle)
  local stream = { scheme = scheme, handle = handle, gathered = {}, gathered_size = 0, queued = 0 }
  return setmetatable(stream, Stream)
end

---@param descriptor any of m2m.sys.posix; after a failure it is still the caller's to close
---@param scheme string
---@return m2m.Stream?
---@return string? cause of a failure
function Stream.adopt(descriptor, scheme)
  local handle = uv.new_pipe(false)
  local stream = Stream.new(handle, scheme)
  local opened, cause = handle:open(descriptor:fileno())
  if not opened then return stream:abort(), cause end
  descriptor:disown()
  return stream
end

---Waits until it is connected. If that fails, or the task is cancelled, it is closed.
---@param timeout number
---@param begin fun(done: fun(cause: string?)): any, string? calls the handle's `connect`
---@return string? cause of a failure
function Stream:connect(timeout, begin)
  local attempt <close> = resources.unfinished(self)
  local outcome = Future.new()
  local request, refusal = begin(function(cause) outcome:resolve(cause or "") end)
  if not request then return refusal end
  local cause = outcome:wait(timeout) or "ETIMEDOUT"
  if cause ~= "" then return cause end
  attempt.resource = nil
end

---@return string address of the other end; only its scheme if it has none, or has reset the connection
function Stream:peer()
  local name = self.handle and self.handle:getpeername()
  if type(name) ~= "table" then return self.scheme .. "://" end
  return address.format { scheme = self.scheme, host = name.ip, port = name.port }
end

---@return boolean whether more than `max_backlog` waits to leave
function Stream:is_choked()
  return self.max_backlog ~= nil and self.queued > self.max_backlog
end

---@private
function Stream:update_reading()
  local wanted = not (self.paused or self.ended or self:is_choked())
  if not (self.handle and self.on_read) or wanted == (self.reading or false) then return end
  self.reading = wanted
  if wanted then self.handle:read_start(self.on_read) else self.handle:read_stop() end
end

---Closes at once, and drops what has not left.
function Stream:abort()
  if not self.handle then return end
  if self.on_close then self.on_close() end
  resources.close_handle(self.handle)
  self.handle, self.receiver = nil, nil
  if self.linger then self.linger:cancel() end
end

---The receiver hears of it later, so that a write never calls back into the one who is writing.
---@private
---@param cause string
function Stream:fail(cause)
  local receiver = self.receiver
  self:abort()
  if receiver then jobs.defer(function(words) receiver:on_end(words) end, (failure.explain(cause))) end
end

---@private
---@param cause? string
---@param bytes? string
function Stream:deliver(cause, bytes)
  if cause then return self:fail(cause) end
  if bytes then return self.receiver and self.receiver:on_data(bytes) end
  self.ended = true
  self:update_reading()
  if self.receiver then self.receiver:on_end() elseif self.queued == 0 then self:abort() end
end

---@param receiver m2m.Receiver
function Stream:start(receiver)
  self.receiver = receiver
  function self.on_read(cause, bytes)
    if not jobs.protect(self.deliver, self, cause, bytes) then self:fail "an internal error" end
  end
  self:update_reading()
end

---From now on, waiting for its bytes does not by itself keep the loop running.
function Stream:let_loop_end()
  self.handle:unref()
end

---@param paused boolean
function Stream:set_paused(paused)
  self.paused = paused
  self:update_reading()
end

---@private
---@param bytes string
function Stream:enqueue(bytes)
  local size = #bytes
  local request, cause = interrupt.sheltered(self.handle.write, self.handle, bytes, function(problem)
    self.queued = self.queued - size
    if problem then return self:fail(problem) end
    self:update_reading()
    if not self.on_room or self:is_choked() then return end
    jobs.defer(self.on_room)
    self.on_room = nil
  end)
  if not request then return self:fail(cause) end
  self.queued = self.queued + size
  self:update_reading()
end

---@private
---@param bytes string
function Stream:transmit(bytes)
  if not self.handle then return end
  local written, cause, name = interrupt.sheltered(self.handle.try_write, self.handle, bytes)
  if not written and name ~= "EAGAIN" then return self:fail(cause) end
  if written ~= #bytes then self:enqueue(written and bytes:sub(written + 1) or bytes) end
end

function Stream:flush()
  if self.gathered_size == 0 then return end
  local bytes = table.concat(self.gathered)
  self.gathered, self.gathered_size = {}, 0
  return self:transmit(bytes)
end

---@param bytes string
function Stream:write(bytes)
  local gathered, size = self.gathered, self.gathered_size
  if size == 0 then jobs.defer(Stream.flush, self) end
  gathered[#gathered + 1], self.gathered_size = bytes, size + #bytes
  if size > GATHER_LIMIT then self:flush() end
end

---@param bytes string
---@return boolean is_open
function Stream:write_now(bytes)
  self:flush()
  if bytes ~= "" then self:transmit(bytes) end
  return self.handle ~= nil
end

---@param fast_path userdata
---@param bytes string that the receiver has just been given
---@return string? unanswered bytes, which may be later ones
function Stream:answer(fast_path, bytes)
  if self.gathered_size + self.queued > 0 then return bytes end
  self.fd = self.fd or self.handle:fileno()
  local unanswered, unsent = posix.stream_answer(self.fd, fast_path, bytes)
  if unsent then self:transmit(unsent) end
  return unanswered
end

---@return integer bytes that the system has taken, and has yet to deliver
function Stream:in_transit()
  local fd = self.handle and self.handle:fileno()
  return fd and posix.unsent(fd) or 0
end

---@return integer bytes written here that the system has not yet taken
function Stream:backlog()
  return self.gathered_size + self.queued
end

---@return integer bytes as `backlog`, which counts a write in full until the system has taken all of it
function Stream:unwritten()
  return self.gathered_size + (self.handle and self.handle:get_write_queue_size() or 0)
end

---@param seconds integer of silence, after which the system probes a TCP peer
function Stream:keep_alive(seconds)
  if self.handle and self.handle.keepalive then self.handle:keepalive(true, seconds) end
end

---Sends what was written, then closes. Closing on unread input resets a connection and can destroy
---our last words, so with `drain` it reads on until the peer closes too. Both have a deadline.
---@param drain? boolean
function Stream:close(drain)
  self.receiver = nil
  self:flush()
  if not self.handle or self.linger then return end
  if self.queued == 0 and (self.ended or not drain) then return self:abort() end
  self.linger = loop.at(clock.now() + LINGER, function() self:abort() end)
  self.max_backlog = nil
  self:set_paused(false)
  self.handle:shutdown(function(cause)
    if cause or self.ended or not drain then self:abort() end
  end)
end

return Stream
