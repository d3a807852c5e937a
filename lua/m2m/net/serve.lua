-- Listening for a script. A reload hands each socket over to the next script, and closes none.

local address = require "m2m.net.address"
local handover = require "m2m.loop.handover"
local transports = require "m2m.net.transport"

local serve = {}

---@param where m2m.Address
---@return string key of what it takes up, whatever its host or its line's settings
function serve.key_of(where)
  if where.line then return "line " .. where.path end
  if where.path then return "file " .. where.path end
  local carries = transports.get(where.scheme).carries_datagrams and "datagrams" or "streams"
  return ("%s %d"):format(carries, where.port)
end

---May wait.
---@param where m2m.Address
---@param on_datagram m2m.OnDatagram
---@param options {on_batch: function, fast_path: userdata, in_tasks: boolean} the socket's fields
---@return m2m.Loan? loan of a m2m.Socket
---@return string? message
---@return string? code
function serve.datagrams(where, on_datagram, options)
  local transport = transports.get(where.scheme) --[[@as m2m.DatagramTransport]]
  return handover.take {
    key = serve.key_of(where), terms = "socket " .. address.format(where),
    fields = {
      on_datagram = on_datagram, on_batch = options.on_batch, fast_path = options.fast_path,
      in_tasks = options.in_tasks,
    },
    open = function() return transport.bind(where, "serve", on_datagram) end,
  }
end

---May wait.
---@param where m2m.Address
---@param on_connection m2m.OnConnection
---@param max_connections? integer
---@return m2m.Loan? loan of a m2m.Listener
---@return string? message
---@return string? code
function serve.connections(where, on_connection, max_connections)
  local transport = transports.get(where.scheme)
  return handover.take {
    key = serve.key_of(where), terms = "listener " .. address.format(where),
    fields = { on_connection = on_connection, max_connections = max_connections or false },
    open = function() return transport.listen(where, on_connection) end,
  }
end

return serve
