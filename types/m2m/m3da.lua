---@meta m2m.m3da
-- Definitions of the module m2m.m3da, for editors.

---M3DA: a compact protocol for reporting to a server and taking its commands, over TCP, UDP or SMS.
---@class m2m.m3da
local m3da = {}

---How envelopes are signed.
---@alias m2m.m3da.Auth "hmac-sha1"|"hmac-md5"

---How envelopes are encrypted.
---@alias m2m.m3da.Cipher "aes-cbc-128"|"aes-cbc-256"|"aes-ctr-128"|"aes-ctr-256"|"none"

---Numbers that stand for names on the wire.
---@class m2m.m3da.Shortcuts
---@field version integer Tells this map from others.
---@field envelope? table<integer, string> The names in headers and footers, by number.
---@field paths? table<integer, string> Paths by number.
---@field keys? table<integer, string> The keys of bodies, by number.

---The limits on a received envelope.
---@class m2m.m3da.Limits
---@field max_size? integer The most bytes in an envelope.
---@field max_depth? integer The deepest nesting in an envelope.
---@field max_values? integer The most values in an envelope.

---The options that both `m3da.uplink` and `m3da.listen` take.
---@class m2m.m3da.CommonOptions: m2m.m3da.Limits
---@field server_id? string The server's id, which its key is made from; `AIRVANTAGE` by default.
---@field senders? string[] The only phone numbers whose SMS count.
---@field timeout? number Seconds for a connection, an envelope that is begun, or a reply; 60 by default.
---@field max_packet? integer The most that is sent in one datagram or SMS; 1,200 bytes by default.

---When records may leave. All but `manual` can be combined, and the first that is due counts.
---@class m2m.m3da.Policy
---@field latency? number Within this many seconds of the oldest record. With 0, at once.
---@field period? number This often, counted from the start of the uplink.
---@field cron? string At the times of a cron line.
---@field onboot? number This many seconds after each start of the uplink.
---@field manual? boolean Only on `uplink:flush`, or `@sys.commands.connect`.

---The options of `m3da.uplink`.
---@class m2m.m3da.UplinkOptions: m2m.m3da.CommonOptions
---@field server m2m.Address The server's: TCP, UDP or SMS, with port 44900 by default.
---@field id string This device's id.
---@field name? string Names the outbox, so that it survives a change of server; `default` unless given.
---@field durability? "normal"|"full"|"memory" `normal` survives a crash; `full` waits for the disk at a push.
---@field sync_within? number With `normal`, the most that a power cut takes; 5 s by default.
---@field max_outbox? integer The outbox's limit in bytes.
---@field when_full? "refuse"|"drop_oldest" What a push does when the outbox is full.
---@field policies? table<string, m2m.m3da.Policy> Sending policies by name.
---@field clock_wait? number Seconds that records wait for a clock that is not set; 60 by default.
---@field password? string Signs and encrypts with this password.
---@field registration_password? string Signs and encrypts with a key that is provisioned with this password.
---@field auth? m2m.m3da.Auth `hmac-sha1` by default. Given without `cipher`, it signs only.
---@field cipher? m2m.m3da.Cipher `aes-cbc-128` by default.
---@field shortcuts? string|m2m.m3da.Shortcuts A shortcut map, or the path of one.
---@field compact? boolean Allows forms that Sierra Wireless's server misreads.
---@field keepalive? number|false The most seconds that it stays quiet, 600 by default; false for no limit.
---@field poll? number Asks for commands after this many seconds of silence.
---@field sms? m2m.Address A modem that takes commands and wake-ups.
---@field max_backoff? number The longest delay between attempts; 60 s by default.

---The options that both `uplink:push` and `uplink:report` take.
---@class m2m.m3da.SendingOptions
---@field policy? string The sending policy; `default` unless given. `now` and `manual` always exist.
---@field precision? number|table<string, number> Rounds to multiples of this, or of these by key.

---Gets the Response's text or true; or nil, a message, and the code `refused` or `expired`.
---@alias m2m.m3da.OnResponse fun(result: string|true|nil, message?: string, code?: string): ...

---The options of `uplink:push`.
---@class m2m.m3da.PushOptions: m2m.m3da.SendingOptions
---@field on_response? m2m.m3da.OnResponse Asks for a Response. It does not outlast the agent.

---What a window's samples are reduced to.
---@alias m2m.m3da.Aggregate "min"|"max"|"mean"|"sum"|"last"|"time_mean"

---One aggregate, which keeps the plain key, or several, which each add their name to it.
---@alias m2m.m3da.Aggregates m2m.m3da.Aggregate|m2m.m3da.Aggregate[]

---The options of `uplink:report`. With none, each change is sent.
---@class m2m.m3da.ReportOptions: m2m.m3da.SendingOptions
---@field period? number Reads all the values this often.
---@field on_change? boolean Sends only the values that differ from those last sent.
---@field deadband? number|table<string, number> Sends a number only once it has moved by more than this.
---@field window? number Sends the aggregates of the samples this often.
---@field align? boolean Ends each window on a multiple of its length by the wall clock.
---@field aggregate? m2m.m3da.Aggregates|table<string, m2m.m3da.Aggregates> For all keys, or by key.

---What `uplink:report` returns.
---@class m2m.m3da.Report
local Report = {}

---Ends the report, and sends any partial window.
function Report:close() end

---The same as `close`.
function Report:cancel() end

---The options of `uplink:flush`.
---@class m2m.m3da.FlushOptions
---@field timeout? number Seconds to wait.
---@field policy? string Releases only this policy's records.

---What `uplink:stats` returns.
---@class m2m.m3da.Stats
---@field connected boolean Whether the uplink is connected.
---@field last_error? string What last went wrong.
---@field queued integer The records in the outbox.
---@field held integer Those of the queued records that policies hold.
---@field bytes integer The size of the queued records.
---@field accepted integer The records that the server has accepted since the agent's start.
---@field set_aside integer The records that can never be delivered. `m2m outbox` shows them.
---@field dropped integer The records that were lost to a full outbox, to damage or to `m2m outbox drop`.
---@field refused integer The records that the outbox had no room for.

---A device's link to its server, with its outbox.
---@class m2m.m3da.Uplink
local Uplink = {}

---Stores a record, with a `timestamp` in POSIX seconds unless it has one.
---@param path string
---@param body table
---@param options? m2m.m3da.PushOptions
---@return true? stored
---@return string? message
---@return string? code `too_large`, `full`, `disk_full` or `storage`
function Uplink:push(path, body, options) end

---Sends a branch, a leaf or a mount as it changes, or as the options say.
---@param path string
---@param options? m2m.m3da.ReportOptions
---@return m2m.m3da.Report
function Uplink:report(path, options) end

---Releases what the policies hold, and waits until the server has accepted it.
---@param options? number|m2m.m3da.FlushOptions a number is the timeout
---@return true? accepted
---@return string? message
---@return string? code `timeout`, `closed`, `refused` if a record was set aside, or `full` if one was dropped
function Uplink:flush(options) end

---Returns the state of the link and the outbox.
---@return m2m.m3da.Stats
function Uplink:stats() end

---Closes the link and the outbox.
function Uplink:close() end

---Starts reporting to a server. It succeeds while the server is down, and keeps trying.
---@param tree m2m.Tree
---@param options m2m.m3da.UplinkOptions
---@return m2m.m3da.Uplink? uplink
---@return string? message
---@return string? code `locked`, `format`, `disk_full` or `storage` if the outbox cannot be opened
function m3da.uplink(tree, options) end

---A Message, as a server's handler gets it.
---@class m2m.m3da.Received
---@field device string The id of the device that sent it.
---@field path string Its path.
---@field ticket integer 0 if it asks for no Response.
---@field body table<string, any> Vectors are expanded, and nested maps are flattened into keys with dots.

---How one device gets in.
---@class m2m.m3da.Credentials
---@field password? string The device's password.
---@field registration_password? string The password that its key is provisioned with.
---@field auth? m2m.m3da.Auth `hmac-sha1` by default. Given without `cipher`, it signs only.
---@field cipher? m2m.m3da.Cipher `aes-cbc-128` by default.
---@field phone? string The device's phone number, for SMS.
---@field unsigned? boolean Must be true if there is no password.

---Credentials, or just a password.
---@alias m2m.m3da.Entry string|m2m.m3da.Credentials

---Returns a device's entry, or nil to refuse the device. It may wait.
---@alias m2m.m3da.FindEntry fun(id: string): m2m.m3da.Entry|false|nil, string?

---A server's nonces, keys, batch counts and commands. It is only for handing to another server.
---@class m2m.m3da.Store

---The options of `m3da.listen`. If a handler refuses or fails, the device keeps its data.
---@class m2m.m3da.ListenOptions: m2m.m3da.CommonOptions
---@field on_message? fun(message: m2m.m3da.Received, caller: m2m.Caller): ... Gets each message.
---@field on_batch? fun(messages: m2m.m3da.Received[], caller: m2m.Caller): ... Gets an envelope's at once.
---@field rows? boolean Whether a Message of columns is split into rows. By default only an m2m uplink's is.
---@field credentials? table<string, m2m.m3da.Entry>|m2m.m3da.FindEntry By id. Without it, any device gets in.
---@field shortcuts? string|m2m.m3da.Shortcuts|(string|m2m.m3da.Shortcuts)[] Shortcut maps, or their paths.
---@field store? m2m.m3da.Store The `store` of an earlier server, to go on with.
---@field max_connections? integer The limit for each address.

---What `server:send` and `server:update` return.
---@class m2m.m3da.Command
---@field ticket? integer The ticket of its Message. An update has none.
local Command = {}

---Waits for the device's Response, or for the outcome of an update.
---@param timeout? number
---@return string|true|nil result the Response's text, or true if it has none
---@return string? message
---@return string? code `refused`, `expired`, `timeout`, `closed`, or `cancelled` after a later update
function Command:wait(timeout) end

---The options of `server:update`.
---@class m2m.m3da.UpdateOptions
---@field part_size? integer The bytes in each part.

---What `m3da.listen` returns.
---@class m2m.m3da.Server
---@field address string The first address that it listens on, with the port that it got.
---@field addresses string[] Each address that it listens on.
---@field store m2m.m3da.Store What a later server needs to go on from this one.
local Server = {}

---Queues a write or a command, and does not wait.
---@param device string
---@param path string
---@param body? table
---@return m2m.m3da.Command? command
---@return string? message
---@return string? code `too_large`, `limit` or `closed`
function Server:send(device, path, body) end

---Sends a script update, and does not wait.
---@param device string
---@param package string|file* what `m2m sign` wrote; a file must stay open until the outcome
---@param options? m2m.m3da.UpdateOptions
---@return m2m.m3da.Command? command
---@return string? message
---@return string? code
function Server:update(device, package, options) end

---Asks a device by SMS to connect. The server must listen on an `sms://` address.
---@param device string
---@return true? sent
---@return string? message
---@return string? code `not_found` or `modem`
function Server:wake(device) end

---Forgets a provisioned key, so that the device can get another.
---@param device string
function Server:reset(device) end

---Stops listening, and closes each connection.
function Server:close() end

---Starts a server.
---@param address? m2m.Address|m2m.Address[] TCP, UDP or SMS, with port 44900 by default
---@param options? m2m.m3da.ListenOptions
---@return m2m.m3da.Server? server
---@return string? message
---@return string? code such as `address_in_use`, `address_unavailable` or `permission`
function m3da.listen(address, options) end

---A Message, as it is on the wire.
---@class m2m.m3da.Message
---@field path string|integer Its path, or a shortcut for that.
---@field ticket? integer Asks for a Response, unless it is 0.
---@field body? table Its values.
---@field device? string Ignored, so that a message from `on_message` can be encoded.

---The answer to a Message that had a ticket.
---@class m2m.m3da.Response
---@field ticket integer The Message's ticket.
---@field status integer 0 for success.
---@field data? string A result, or a reason.

---An envelope has either `payload`, or `messages` and `responses`.
---@class m2m.m3da.Envelope
---@field header? table Such as `{ id = "boiler-17" }`.
---@field footer? table What follows the payload, such as a signature.
---@field payload? string The encoded content. After `decode`, only a signed envelope has it.
---@field messages? (m2m.m3da.Message|m2m.m3da.Received)[] Its Messages.
---@field responses? m2m.m3da.Response[] Its Responses.

---Encodes one envelope.
---@param envelope m2m.m3da.Envelope
---@return string bytes
function m3da.encode(envelope) end

---Decodes one envelope. Bodies are as they were sent.
---@param bytes string
---@param options? m2m.m3da.Limits
---@return m2m.m3da.Envelope? envelope
---@return any position the next position; on failure, a message
---@return string? code `truncated`, `malformed` or `limit`
function m3da.decode(bytes, options) end

return m3da
