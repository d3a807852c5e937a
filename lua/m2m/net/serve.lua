-- Listening sockets, on loan from the runtime: a reload hands them over, and closes none.

local address = require "m2m.net.address"
local loans = require "m2m.loop.handover"

local serve = {}

---@param where m2m.Address
---@return string key of what it takes up, whatever its host or its line's settings
function serve.key_of(where)
  return ("%s %s"):format(where.line and "line" or where.scheme, where.path or where.port)
end

---May wait.
---@param where m2m.Address
---@param on_datagram fun(bytes: string, peer: m2m.Peer, socket: m2m.DatagramSocket)
---@param options? {on_batch: function?, fast_path: userdata?, in_tasks: boolean?} the socket's fields
---@return m2m.Loan? loan of a m2m.DatagramSocket
---@return string? message
---@return string? code
function serve.datagrams(where, on_datagram, options)
  options = options or {}
  return loans.take {
    key = serve.key_of(where), terms = address.format(where),
    fields = {
      on_datagram = on_datagram, on_batch = options.on_batch or false, fast_path = options.fast_path or false,
      in_tasks = options.in_tasks or false,
    },
    open = function() return require("m2m.net.datagram").open(where, "serve", on_datagram) end,
  }
end

---May wait.
---@param where m2m.Address
---@param on_connection fun(stream: m2m.Stream)
---@param max_connections? integer
---@return m2m.Loan? loan of a m2m.Listener
---@return string? message
---@return string? code
function serve.connections(where, on_connection, max_connections)
  return loans.take {
    key = serve.key_of(where), terms = address.format(where),
    fields = { on_connection = on_connection, max_connections = max_connections or false },
    open = function() return require("m2m.net.listener").open(where, on_connection, max_connections) end,
  }
end

return serve
