---@meta m2m.mmp
-- Definitions of the module m2m.mmp, for editors.

---MMP: a bus on which the programs of one device exchange messages.
---@class m2m.mmp
local mmp = {}

---The options of `mmp.broker`.
---@class m2m.mmp.BrokerOptions
---@field listen? m2m.Address|m2m.Address[] TCP or Unix; `tcp://127.0.0.1:4096` by default.
---@field token? string What clients must give to join.
---@field version? integer 2, the default, or 1: packets of 1,500 bytes, and one payload in a message.
---@field max_connections? integer The limit for each address.

---What `mmp.broker` returns.
---@class m2m.mmp.Broker
---@field address string The first address that it listens on, with the port that it got.
---@field addresses string[] Each address that it listens on.
local Broker = {}

---Stops listening, and closes each connection.
function Broker:close() end

---Starts a broker.
---@param options? m2m.mmp.BrokerOptions
---@return m2m.mmp.Broker? broker
---@return string? message
---@return string? code such as `address_in_use`, `address_unavailable` or `permission`
function mmp.broker(options) end

---Who a client is.
---@class m2m.mmp.Identity
---@field name string Its name.
---@field host string Its host.
---@field priority string Its priority.

---Picks out clients. A target has this client's host and priority 1 unless given; a filter takes any.
---@class m2m.mmp.Filter
---@field name? string The name to match.
---@field host? string The host to match.
---@field priority? string|integer The priority to match.

---A name, or the parts of an identity.
---@alias m2m.mmp.Target string|m2m.mmp.Filter|m2m.mmp.Identity

---The options of `mmp.connect`.
---@class m2m.mmp.ConnectOptions
---@field name string This client's name.
---@field host? string This client's host; the machine's host name by default.
---@field priority? string|integer This client's priority; 1 by default.
---@field token? string The broker's token.
---@field version? integer 2, the default, or 1, with which `expose` and `mount` are misuse.
---@field timeout? number Seconds for each send or query, waiting for the broker included; 15 by default.

---What `mmp.connect` returns.
---@class m2m.mmp.Client
---@field name string Its name.
---@field host string Its host.
---@field priority string Its priority.
local Client = {}

---Sends a message to one client, and waits for the outcome.
---@param target m2m.mmp.Target
---@param endpoint m2m.Value
---@param ... m2m.Value the payloads
---@return true? done
---@return string? message
---@return string? code an outcome, such as `delivery`, `endpoint` or `execute`; or such as `disconnected`
function Client:send(target, endpoint, ...) end

---Sends a message to every other client that matches each field given, and waits for the outcome.
---@param filter m2m.mmp.Target? nil matches all
---@param endpoint m2m.Value
---@param ... m2m.Value the payloads
---@return true? done
---@return string? message
---@return string? code as for `send`
function Client:broadcast(filter, endpoint, ...) end

---Runs `fn` for each message to an endpoint. A refusal is answered with EXECUTE, unless it has a code.
---@param endpoint string
---@param fn? function gets the payloads and then the caller; nil removes the handler
function Client:on(endpoint, fn) end

---Returns the identity of the first match to connect.
---@param filter m2m.mmp.Target with a name or a host
---@return m2m.mmp.Identity? identity
---@return string? message
---@return string? code such as `not_found`
function Client:query(filter) end

---Returns the number of clients on the bus, this one included.
---@return integer? count
---@return string? message
---@return string? code
function Client:count() end

---Leaves the bus.
function Client:close() end

---Joins a bus. It waits up to 2 s for its first attempt, succeeds while the broker is down, and keeps trying.
---@param address m2m.Address? TCP or Unix; nil is `tcp://127.0.0.1:4096`
---@param options m2m.mmp.ConnectOptions
---@return m2m.mmp.Client? client
---@return string? message
---@return string? code `auth` or `key_exists` if the broker refused it
function mmp.connect(address, options) end

---What `mmp.expose` returns.
---@class m2m.mmp.Exposure
local Exposure = {}

---Removes the tree's endpoints.
function Exposure:close() end

---Lets the other clients read, write, call and watch a tree.
---@param tree m2m.Tree
---@param client m2m.mmp.Client
---@return m2m.mmp.Exposure
function mmp.expose(tree, client) end

---The options of `mmp.mount`.
---@class m2m.mmp.MountOptions
---@field writable? boolean|"authenticated" Which peers may write and call through it; all by default.

---What `mmp.mount` returns.
---@class m2m.mmp.Mount
local Mount = {}

---Stops passing requests through. The branch stays, and fails with `closed`.
function Mount:close() end

---Makes the tree that a target exposes a branch of this one. No value is cached.
---@param tree m2m.Tree
---@param path string the branch
---@param client m2m.mmp.Client
---@param target m2m.mmp.Target
---@param options? m2m.mmp.MountOptions
---@return m2m.mmp.Mount
function mmp.mount(tree, path, client, target, options) end

---Returns upper-case hexadecimal digits, which any payload can carry.
---@param bytes string
---@return string digits
function mmp.hex(bytes) end

---Returns the bytes that hexadecimal digits stand for.
---@param digits string in either case
---@return string? bytes
---@return string? message
---@return string? code `value`
function mmp.unhex(digits) end

---One packet.
---@class m2m.mmp.Packet
---@field type string|integer A name such as `"SEND"`, or its number.
---@field argument? string|integer A name such as `"DIRECT"`, or its number.
---@field payloads? string[] None may have the byte FE or FF.

---Encodes one packet.
---@param packet m2m.mmp.Packet
---@return string? bytes
---@return string? message
---@return string? code `too_large` or `unsendable`
function mmp.encode(packet) end

---Decodes one packet.
---@param bytes string
---@return m2m.mmp.Packet? packet with its type and argument as names, where they have any
---@return any position the next position; on failure, a message
---@return string? code
function mmp.decode(bytes) end

return mmp
