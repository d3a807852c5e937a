-- A device, a poor link and a server, all in memory and on the fake clock.

local Network = require "m2m.test.network"
local Owner = require "m2m.loop.owner"
local Relay = require "bench.relay"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local envelope = require "m2m.m3da.wire.envelope"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local support = require "spec.support"

local World = {}
World.__index = World

local SERVER = "tcp://127.0.0.1:44900"

--- `link` has a relay's options.
function World.new(link)
  support.freeze()
  support.set_wall(1800000000)
  local network = Network.new()
  local self = setmetatable({ tcp = network.transports.tcp, numbers = {}, arrived = {}, began = m2m.now() }, World)
  self.owner = Owner.new { transports = network.transports }
  self.relay = Relay.open(self.tcp, SERVER, link or {})
  return self
end

function World:note(n)
  table.insert(self.numbers, n)
  if n then self.arrived[n] = m2m.now() - self.began end
end

function World:listen(options)
  options = check.merge({ on_message = function(message) self:note(message.body.n) end }, options or {})
  self.server = assert(self.owner:call(m3da.listen, SERVER, options))
  return self.server
end

function World:fleet(options)
  options = check.merge({ db = support.folder() .. "/fleet.db", listen = SERVER }, options or {})
  return assert(self.owner:call(require("m2m.fleet").open, options))
end

--- Someone else's server. `judge(messages)` gives a status and any more headers, or nothing to hang up.
--- It repeats `batch` if `echoes`.
function World:foreign(judge, echoes)
  self.requests = 0
  local function serve(stream, opened)
    assert(not require("m2m.m3da.wire.body").read(opened, envelope.limits {}))
    self.requests = self.requests + 1
    local status, more = judge(opened.messages, opened)
    if not status then return stream:close() end
    for _, row in ipairs(status == 200 and require("m2m.m3da.wire.columns").to_rows(opened.messages, 1e6) or {}) do
      self:note(row.body.n)
    end
    local header = { status = status, batch = echoes and opened.header.batch or nil }
    stream:write(envelope.wrap(check.merge(header, more or {}), ""))
  end
  local listener = assert(self.tcp.listen(address.parse(SERVER, envelope.ADDRESSES), function(stream)
    local decoder = envelope.decoder(envelope.limits {})
    stream:start { on_end = function() stream:close() end, on_data = function(_, bytes)
      decoder:feed(bytes)
      for object in decoder.next, decoder do serve(stream, assert(envelope.unwrap(object))) end
    end }
  end))
  support.after_test(function() listener:close() end)
end

function World:uplink(options, tree)
  options = check.merge({ server = self.relay.address, id = "dev" }, options or {})
  return assert(self.owner:call(m3da.uplink, tree or m2m.tree(), options))
end

--- Runs until the uplink has nothing left, and gives how long that took.
function World:drain(uplink, seconds)
  local began = m2m.now()
  while uplink:stats().queued > 0 do
    assert(m2m.now() - began < seconds, ("%d records are left: %s"):format(uplink:stats().queued, uplink:stats().last_error))
    support.run_for(0.5)
  end
  return m2m.now() - began
end

--- Bytes that no packing makes smaller.
function World.noise(size)
  local bytes = {}
  for i = 1, size do bytes[i] = string.char(math.random(97, 122)) end
  return table.concat(bytes)
end

return World
