-- Peers on bare luv sockets, which share no code with the ones under test.

local clock = require "m2m.test.clock"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

local raw = {}

local function own(handle)
  support.after_test(function() resources.close_handle(handle) end)
  return resources.handle(handle)
end

local function host_and_port(address)
  local host, port = address:match "://%[?(.-)%]?:(%d+)$"
  return host, tonumber(port)
end

--- Lets this process send all that it would. Unless the clock is frozen, that includes what a short timer would send.
local function let_it_speak()
  support.run_for(clock.is_frozen() and 0 or 0.05)
end

local MARK = "\5"

local Stream = {}
Stream.__index = Stream

local function wrap(handle)
  local stream = setmetatable({ handle = handle, buffer = "", received = 0 }, Stream)
  stream:resume()
  return stream
end

function Stream:resume()
  self.handle:read_start(function(_, bytes)
    if not bytes then
      self.ended = true
      return
    end
    if self.awaits_mark and bytes:find(MARK, 1, true) then bytes, self.awaits_mark = bytes:gsub(MARK, "", 1), false end
    self.received = self.received + #bytes
    self:on_bytes(bytes)
  end)
end

function Stream:on_bytes(bytes)
  self.buffer = self.buffer .. bytes
end

function Stream:send(bytes)
  self.handle:write(bytes)
end

--- `cut` gives a value and the position after it, or nil if the bytes are too few.
function Stream:take(cut)
  return support.eventually(function()
    local value, position = cut(self.buffer)
    assert(value or not self.ended, "the connection was closed")
    if value then self.buffer = self.buffer:sub(position) end
    return value
  end)
end

function Stream:send_envelope(envelope)
  self:send(require("m2m.m3da").encode(envelope))
end

function Stream:take_envelope()
  return self:take(require("m2m.m3da").decode)
end

--- MMP packets are written here as their type, their argument, and each payload with a bar after
--- it: "5 1 id|1|host|name|hello|".
function Stream:send_packet(text)
  local kind, argument, payloads = text:match "^(%d+) (%d+) ?(.*)$"
  payloads = payloads:gsub("([^|]*)|", function(payload) return (payload == "" and "\0" or payload) .. "\xfe" end)
  self:send(string.pack(">BI2", kind, argument) .. payloads .. "\xff")
end

function Stream:take_packet()
  local bytes = self:take(function(buffer) return buffer:match "^([^\xff]*)\xff()" end)
  local kind, argument = string.unpack(">BI2", bytes)
  local payloads = bytes:sub(4):gsub("\0?\xfe", "|")
  return ("%d %d%s%s"):format(kind, argument, payloads == "" and "" or " ", payloads)
end

--- For the far end of a serial line that carries text. Waits until nothing is on its way in either direction: socat
--- is another process, so a mark is written behind all that the near end wrote, until one comes through alone.
function Stream:drain_line(path, adapter)
  local flags = uv.constants.O_WRONLY | uv.constants.O_NOCTTY | uv.constants.O_NONBLOCK
  repeat
    support.idle_with(adapter.pid)
    local before, near = self.received, assert(uv.fs_open(path, flags, 0))
    self.awaits_mark = true
    support.eventually(function() return uv.fs_write(near, MARK) end)
    uv.fs_close(near)
    support.eventually(function() return not self.awaits_mark end)
  until self.received == before
end

--- Only for a peer in this process, or one that is known to have finished.
function Stream:is_silent()
  let_it_speak()
  return self.buffer == ""
end

function Stream:await_end()
  return support.eventually(function() return self.ended end)
end

function Stream:close()
  resources.close_handle(self.handle)
end

function raw.connect(address)
  local path, outcome = address:match "^unix://(.*)", nil
  local handle = own(path and uv.new_pipe(false) or uv.new_tcp())
  local function done(problem) outcome = problem or true end
  if path then
    handle:connect(path, done)
  else
    local host, port = host_and_port(address)
    handle:nodelay(true)
    handle:connect(host, port, done)
  end
  assert(support.eventually(function() return outcome end) == true, outcome)
  return wrap(handle)
end

function raw.listen(address)
  local handle, waiting = own(uv.new_tcp()), {}
  assert(handle:bind(host_and_port(address or "tcp://127.0.0.1:0")))
  assert(handle:listen(128, function()
    local client = own(uv.new_tcp())
    handle:accept(client)
    client:nodelay(true)
    waiting[#waiting + 1] = wrap(client)
  end))
  return {
    address = "tcp://127.0.0.1:" .. handle:getsockname().port,
    waiting = waiting,
    accept = function() return support.eventually(function() return table.remove(waiting, 1) end) end,
    close = function() resources.close_handle(handle) end,
  }
end

--- An address on which nothing listens, for now.
function raw.vacant_address()
  local listener = raw.listen()
  listener.close()
  return listener.address
end

local Udp = {}
Udp.__index = Udp

function raw.udp(host, port)
  local self = setmetatable({ handle = own(uv.new_udp()), inbox = {} }, Udp)
  assert(self.handle:bind(host or "127.0.0.1", port or 0))
  self.address = "udp://127.0.0.1:" .. self.handle:getsockname().port
  self.handle:recv_start(function(_, bytes, from)
    if not bytes then return end
    table.insert(self.inbox, { bytes, ("udp://%s:%d"):format(from.ip, from.port) })
  end)
  return self
end

function Udp:send(bytes, address)
  assert(self.handle:try_send(bytes, host_and_port(address)))
end

--- Gives the bytes, and who sent them.
function Udp:receive()
  return table.unpack(support.eventually(function() return table.remove(self.inbox, 1) end))
end

function Udp:ask(bytes, address)
  self:send(bytes, address)
  return (self:receive())
end

--- Only for a peer in this process, or one that is known to have finished.
function Udp:is_silent()
  let_it_speak()
  return self.inbox[1] == nil
end

return raw
