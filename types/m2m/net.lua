---@meta m2m.net
-- Definitions of the module m2m.net, for editors: streams, listeners and datagrams.

---Sockets and serial lines. A read that has no `timeout` waits for as long as it takes.
---@class m2m.net
local net = {}

---A connection, a serial line, or a pipe of a process.
---@class m2m.net.Stream
---@field peer? string The address of the other end. A pipe has none.
local Stream = {}

---Waits for exactly `count` bytes. After a failure, what has come can still be read.
---Codes: `timeout`, `closed`.
---@param count? integer without it, whatever has come, and at least one byte
---@param timeout? number
---@return string? bytes
---@return string? message
---@return string? code
function Stream:read(count, timeout) end

---Waits for a line, and returns it without its LF or CRLF. Codes: `timeout`, `closed`, `too_large`.
---@param timeout? number
---@return string? line
---@return string? message
---@return string? code
function Stream:read_line(timeout) end

---Returns an iterator over lines, which ends with the stream. It skips a line that is too long.
---@param timeout? number the loop also ends when a line takes longer
---@return fun(): string?
function Stream:lines(timeout) end

---Waits until the system has taken the bytes. Codes: `timeout`, `closed`, `unreachable`.
---@param bytes string
---@param timeout? number without it, the write fails once the peer has taken nothing for a minute
---@return true?
---@return string? message
---@return string? code
---@return true? is_queued the time ran out, but the bytes will still be sent
function Stream:write(bytes, timeout) end

---Closes it. The calls that wait on it fail with `closed`.
function Stream:close() end

---How `net.connect` connects.
---@class m2m.net.ConnectOptions
---@field timeout? number For connecting; 10 s by default.
---@field max_line? integer The longest line; 65,536 bytes by default.

---Opens a stream on `tcp://`, `unix://` or `serial://`. A serial line reopens whenever it is lost.
---@param address m2m.Address
---@param options? m2m.net.ConnectOptions
---@return m2m.net.Stream?
---@return string? message
---@return string? code
function net.connect(address, options) end

---What listens for connections.
---@class m2m.net.Server
---@field address string Where it listens, with the port that it got.
local Server = {}

---Stops listening. The connections that it has accepted go on.
function Server:close() end

---How `net.listen` serves.
---@class m2m.net.ListenOptions
---@field max_connections? integer Past these, a new one is closed at once; 20,000 by default.
---@field max_line? integer The longest line; 65,536 bytes by default.

---Runs `fn` as a task for each connection on `tcp://` or `unix://`, and closes the stream when it returns.
---@param address m2m.Address
---@param fn fun(stream: m2m.net.Stream): ...
---@param options? m2m.net.ListenOptions
---@return m2m.net.Server?
---@return string? message
---@return string? code
function net.listen(address, fn, options) end

---A UDP socket.
---@class m2m.net.Socket
---@field address string Its own address, with the port that it got.
local Socket = {}

---Sends one datagram. Codes: `too_large`, `unresolved`, `network`, `timeout`, `closed`.
---@param bytes string
---@param to m2m.Address
---@param timeout? number for looking a name up; 10 s by default
---@return true?
---@return string? message
---@return string? code
function Socket:send(bytes, to, timeout) end

---Waits for a datagram. Codes: `timeout`, `closed`.
---@param timeout? number
---@return string? bytes
---@return string sender its address, or else a message
---@return string? code
function Socket:receive(timeout) end

---Closes it.
function Socket:close() end

---How `net.datagram` opens its socket.
---@class m2m.net.DatagramOptions
---@field broadcast? boolean Whether it may send to a broadcast address.

---Opens a UDP socket.
---@param address m2m.Address its own, such as `udp://0.0.0.0:0`
---@param options? m2m.net.DatagramOptions
---@return m2m.net.Socket?
---@return string? message
---@return string? code
function net.datagram(address, options) end

return net
