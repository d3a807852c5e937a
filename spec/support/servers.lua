-- Both of our M3DA servers behind one face, and a bare device to talk to either.

local fleets = require "spec.support.fleet"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"

local servers = {}

local ADDRESSES = { "tcp://127.0.0.1:0", "udp://127.0.0.1:0" }

--- Each gives `tcp`, `udp`, `stored()` for the values of p.n, `send(path, body)` and `restart()`.
local KINDS = {
  ["m3da.listen"] = function()
    local self, got = {}, {}
    local function on_message(message) got[#got + 1] = message.body.n end
    function self.restart()
      if self.server then self.server:close() end
      self.server = assert(m3da.listen(ADDRESSES, { on_message = on_message, store = self.server and self.server.store }))
      self.tcp, self.udp = table.unpack(self.server.addresses)
    end
    function self.stored() return got end
    function self.send(path, body) return assert(self.server:send("dev", path, body)) end
    return self
  end,
  ["the fleet"] = function()
    local self, db = {}, require("spec.support").folder() .. "/fleet.db"
    function self.restart()
      if self.fleet then self.fleet:close() end
      self.fleet = fleets.open { db = db, listen = ADDRESSES }
      self.server, self.tcp, self.udp = self.fleet.server, table.unpack(self.fleet.addresses)
    end
    function self.stored() return fleets.values(self.fleet, "dev", "p.n") end
    function self.send(path, body) return assert(self.fleet:send("dev", path, body)) end
    return self
  end,
}

--- Calls `fn(open, name)` for each kind.
function servers.each(fn)
  for _, name in ipairs { "m3da.listen", "the fleet" } do
    fn(function()
      local server = KINDS[name]()
      server.restart()
      return server
    end, name)
  end
end

function servers.batch(count, epoch)
  return string.pack(">c8I4", epoch or "epoch", count)
end

--- Gives `ask(header, messages)`, which returns the reply's header, the reply and its size; and the socket.
--- A number stands for one Message with that as p.n.
function servers.device(address)
  local is_udp, pid = address:find "^udp", 0
  local socket = is_udp and raw.udp() or raw.connect(address)
  return function(header, messages)
    header.id, header.pid, pid = header.id or "dev", is_udp and pid, (pid + 2) % 32
    if type(messages) == "number" then messages = { { path = "p", body = { n = messages } } } end
    local bytes = m3da.encode { header = header, [type(messages) == "string" and "payload" or "messages"] = messages }
    if not is_udp then socket:send(bytes) end
    bytes = is_udp and socket:ask(bytes, address)
    local reply = is_udp and m3da.decode(bytes) or socket:take_envelope()
    return reply.header, reply, bytes and #bytes
  end, socket
end

return servers
