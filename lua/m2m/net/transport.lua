-- The transport interface: how bytes reach a peer, whatever an address's scheme is. The transport of
-- `NAME://` is the module `m2m.net.transports.NAME`. spec/net/transport_spec.lua tests each.
--
-- A failure returns nil, a message that names the address, and a code, as net/failure.lua makes them.
-- Only `connect`, `listen`, `bind` and `resolve` may wait, and each leaves nothing open if its task is
-- cancelled. No method calls back into its caller before it has returned.

local Owner = require "m2m.loop.owner"

---@alias m2m.OnConnection fun(connection: m2m.Connection)
---@alias m2m.OnDatagram fun(bytes: string, peer: m2m.Peer, socket: m2m.Socket)

---@class m2m.Transport
---@field carries_datagrams boolean each write arrives whole or not at all, and no end is announced
---@field connect fun(where: m2m.Address, timeout: number): m2m.Connection?, string?, string?
---@field listen? fun(where: m2m.Address, fn: m2m.OnConnection): m2m.Listener?, string?, string? a serial
---line has none

---A transport of datagrams also has sockets that serve many peers. net/conversation.lua makes its
---`connect` and `listen` from those.
---@class m2m.DatagramTransport: m2m.Transport
---@field bind fun(where: m2m.Address, use: m2m.SocketUse, fn: m2m.OnDatagram): m2m.Socket?, string?, string?
---@field resolve fun(where: m2m.Address, timeout: number?): m2m.Peer?, string? gives a peer or a cause
---@field any_for fun(peer: m2m.Peer): m2m.Address where to bind a socket that is to reach the peer

---Only a socket that serves keeps the loop running.
---@alias m2m.SocketUse "serve"|"ask"|"broadcast"

---Neither method may wait.
---@class m2m.Receiver
---@field on_data fun(self: m2m.Receiver, bytes: string)
---@field on_end fun(self: m2m.Receiver, problem: string?) with no problem, the peer has only stopped
---sending, and the connection is still ours to write to and close

---@class m2m.Connection
---@field is_datagram? boolean
---@field max_backlog? integer while more than this waits to leave, a stream reads nothing
---@field on_room? fun() called once, when a stream is no longer choked
---@field start fun(self: m2m.Connection, receiver: m2m.Receiver) a stream keeps what came before this
---@field write fun(self: m2m.Connection, bytes: string) after `close`, it does nothing
---@field set_paused fun(self: m2m.Connection, paused: boolean) a stream keeps what comes meanwhile
---@field peer fun(self: m2m.Connection): string who is at the other end, as an address
---@field close fun(self: m2m.Connection, drain: boolean?) what was written still leaves, and the receiver
---hears no more. With `drain`, a stream reads on until the peer closes too.

---A connection of a transport that does not carry datagrams.
---@class m2m.StreamConnection: m2m.Connection
---@field backlog fun(self: m2m.StreamConnection): integer bytes that were written, and have not left
---@field is_choked fun(self: m2m.StreamConnection): boolean whether those are over `max_backlog`
---@field abort fun(self: m2m.StreamConnection) closes it, and drops what has not left
---@field let_loop_end fun(self: m2m.StreamConnection) it no longer keeps the loop running by itself
---@field write_now? fun(self: m2m.StreamConnection, bytes: string): boolean for one whose `write` waits for
---the end of the turn; gives whether it is still open
---@field answer? fun(self: m2m.StreamConnection, fast_path: userdata, bytes: string): string? of a socket,
---within `on_data`: has C answer what it can, and gives the bytes that are left
---@field in_transit? fun(self: m2m.StreamConnection): integer bytes that the system has yet to deliver
---@field unwritten? fun(self: m2m.StreamConnection): integer as `backlog`, where that shrinks only by whole
---writes; this one shrinks with each byte
---@field keep_alive? fun(self: m2m.StreamConnection, seconds: integer) probes a peer that is silent so long

---A reload replaces the fields of a listener or a socket, so read them at each use.
---@class m2m.Listener
---@field address string with the port that it got
---@field on_connection m2m.OnConnection must not wait
---@field max_connections? integer|false of streams; past it, new ones are closed at once
---@field close fun(self: m2m.Listener) the streams that it accepted stay open

---@class m2m.Socket
---@field address string our own end
---@field on_datagram m2m.OnDatagram must not wait
---@field in_tasks? boolean `on_datagram` is called in a task, and may wait after all
---@field on_batch? fun() called before each run of datagrams
---@field name_of fun(peer: m2m.Peer): string its address
---@field send fun(self: m2m.Socket, bytes: string, peer: m2m.Peer) one that cannot leave is lost
---@field send_now fun(self: m2m.Socket, bytes: string, peer: m2m.Peer): string? why it could not leave
---@field hold_loop fun(self: m2m.Socket) it keeps the loop running, whatever its use
---@field close fun(self: m2m.Socket)

local transport = {}

---@param scheme string
---@return m2m.Transport? transport nil if there is none of that name
function transport.find_real(scheme)
  local name = "m2m.net.transports." .. scheme
  local is_loaded, result = pcall(require, name)
  if is_loaded then return result end
  if not tostring(result):find("module '" .. name .. "' not found", 1, true) then error(result, 0) end
end

---Ask for it while the script's call is running, and keep it: a later task has no owner.
---@param scheme string
---@return m2m.Transport? transport the real one, or what the running script has in its place
function transport.find(scheme)
  local stand_ins = Owner.surroundings().transports
  if stand_ins then return stand_ins[scheme] end
  return transport.find_real(scheme)
end

---As `find`, for the scheme of an address that has been parsed.
---@param scheme string
---@return m2m.Transport
function transport.get(scheme)
  return transport.find(scheme) or error("there is no transport for " .. scheme)
end

return transport
