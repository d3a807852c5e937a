---@meta m2m.marathon
-- Definitions of the module m2m.marathon, for editors.

---MarathonTP: a text protocol for reading and writing numbered variables, over UDP or a serial line.
---@class m2m.marathon
local marathon = {}

---A version of the protocol.
---@alias m2m.marathon.Version "1.0"|"1.1"

---An entry of an exchange list that stands for a variable of the tree.
---@class m2m.marathon.Reference
---@field path string The variable's path.
---@field escape? boolean Whether its text is escaped, so that it can hold braces and colons.

---An entry of an exchange list that is written in place, and is no part of the tree.
---@class m2m.marathon.Variable: m2m.Variable
---@field name? string Its name in the exchange list.
---@field escape? boolean Whether its text is escaped, so that it can hold braces and colons.

---A path, a reference to one, or a variable. Indexes 15 to 17 take only `value` and `writable`.
---@alias m2m.marathon.Entry string|m2m.marathon.Reference|m2m.marathon.Variable

---The options of `marathon.serve`.
---@class m2m.marathon.ServeOptions
---@field listen? m2m.Address|m2m.Address[] UDP or serial; `udp://127.0.0.1:8384` by default.
---@field exchange? table<integer, m2m.marathon.Entry> Entries by index, from 100 to 65535.
---@field serial? string The value of index 1.
---@field identifier? string The value of index 2.
---@field password? string 1 to 16 bytes. Everything but discovery is then encrypted with XTEA.
---@field crc? boolean If true, frames without a CRC are dropped.
---@field max_frame? integer The most that is sent in one frame; 1,452 bytes by default.

---What `marathon.serve` returns.
---@class m2m.marathon.Server
---@field address string The first address that it listens on, with the port that it got.
---@field addresses string[] Each address that it listens on.
local Server = {}

---Stops serving.
function Server:close() end

---Serves variables of a tree by index.
---@param tree m2m.Tree
---@param options? m2m.marathon.ServeOptions
---@return m2m.marathon.Server? server
---@return string? message
---@return string? code such as `address_in_use`, `address_unavailable` or `permission`
function marathon.serve(tree, options) end

---The options of `marathon.connect`.
---@class m2m.marathon.ConnectOptions
---@field version? m2m.marathon.Version `"1.1"` by default.
---@field password? string The device's, of 1 to 16 bytes.
---@field max_frame? integer The most that is sent in one frame; 1,452 bytes by default.
---@field crc? boolean|"auto" Whether to use a CRC. The default, `"auto"`, first pings in both forms.
---@field timeout? number Seconds before the first resend; 3 by default. It doubles after each.
---@field retries? integer A request fails after this many resends; 3 by default.
---@field max_interval? number A request fails this long after the call; 30 s by default.

---What `marathon.connect` returns.
---@class m2m.marathon.Client
---@field address string The device's address.
local Client = {}

---Reads variables, and waits for the answer.
---@param indexes integer[]
---@return table<integer, any>? values by index
---@return any errors MarathonTP's error codes by index; on failure, a message
---@return string? code such as `timeout` or `closed`
function Client:read(indexes) end

---Writes variables, and waits for the answer.
---@param values table<integer, m2m.Value> by index
---@return true? done
---@return string? message
---@return string? code `refused` if the device refused any. With `unsendable` or `too_large`, none was sent.
---@return table<integer, integer>? errors with `refused`, MarathonTP's error codes by index
function Client:write(values) end

---Closes the socket or the serial line.
function Client:close() end

---Makes a client of one device.
---@param address m2m.Address UDP or serial
---@param options? m2m.marathon.ConnectOptions
---@return m2m.marathon.Client? client
---@return string? message
---@return string? code such as `unresolved`, `not_found`, `locked` or `not_serial`
function marathon.connect(address, options) end

---The options of `marathon.discover`.
---@class m2m.marathon.DiscoverOptions
---@field address? m2m.Address Asks only there. Without it, the request is broadcast on every interface.
---@field port? integer The port to broadcast to; 8384 by default.
---@field timeout? number Seconds to wait for answers; 1 by default.

---A device that answered `marathon.discover`.
---@class m2m.marathon.Device
---@field address string Where it answered from.
---@field identifier? string The value of its index 2.
---@field security? integer 0 for none, 1 for XTEA.
---@field crc boolean Whether it answered with a CRC.

---Looks for devices, and waits until the timeout.
---@param options? m2m.marathon.DiscoverOptions
---@return m2m.marathon.Device[]? devices
---@return string? message
---@return string? code
function marathon.discover(options) end

---One variable of a mirrored device.
---@class m2m.marathon.MirrorEntry
---@field name string Its path below the branch.
---@field type? m2m.TypeName Its type. Without it, the type is that of each reading.
---@field writable? boolean Whether peers may write it.
---@field unit? string The unit, for people.
---@field min? number The least that may be written.
---@field max? number The most that may be written.
---@field escape? boolean Whether the device escapes its text.
---@field doc? string A description, for people.

---The options of `marathon.mirror`.
---@class m2m.marathon.MirrorOptions
---@field path string The branch. It also gets the boolean `stale`.
---@field exchange string|table<integer, string|m2m.marathon.MirrorEntry> A CSV file, or entries by index.
---@field period? number Seconds between polls; 1 by default.
---@field stale_after? number Seconds of silence until reads fail; by default two periods and the timeout.
---@field writable? boolean|"authenticated" Which peers may write. If a row also says, the stricter holds.

---What `marathon.mirror` returns.
---@class m2m.marathon.Mirror
local Mirror = {}

---Stops polling. The branch stays, and is stale.
function Mirror:close() end

---Polls a device into a branch, and passes writes through.
---@param tree m2m.Tree
---@param client m2m.marathon.Client
---@param options m2m.marathon.MirrorOptions
---@return m2m.marathon.Mirror? mirror
---@return string? message
---@return string? code `not_found` or `malformed`, for the CSV file
function marathon.mirror(tree, client, options) end

---A request or an answer.
---@class m2m.marathon.Frame
---@field version? m2m.marathon.Version `"1.1"` by default.
---@field kind "R"|"A" A request, or an answer.
---@field tns integer The transaction number, from 0 to 65535.
---@field command integer 1 reads, 2 writes and 3 discovers.
---@field fields? string[] The rest of the frame. None may have a brace or a colon.

---The options of `marathon.encode`.
---@class m2m.marathon.EncodeOptions
---@field crc? boolean Whether to add a CRC.
---@field password? string Encrypts the frame with XTEA.

---Encodes one frame.
---@param frame m2m.marathon.Frame
---@param options? m2m.marathon.EncodeOptions
---@return string? bytes
---@return string? message
---@return string? code `too_large`
function marathon.encode(frame, options) end

---The options of `marathon.decode`.
---@class m2m.marathon.DecodeOptions
---@field password? string Decrypts the frame with XTEA.

---Decodes exactly one frame.
---@param bytes string
---@param options? m2m.marathon.DecodeOptions
---@return m2m.marathon.Frame? frame
---@return any has_crc whether it had a CRC; on failure, a message with the byte offset
---@return string? code `truncated`, `malformed` or `limit`
function marathon.decode(bytes, options) end

return marathon
