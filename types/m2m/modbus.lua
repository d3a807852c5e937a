---@meta m2m.modbus
-- Definitions of the module m2m.modbus, for editors.

---Modbus over TCP and serial lines: a client, a mirror and a server.
---@class m2m.modbus
local modbus = {}

---The order of a value's bytes, `a` being the most significant.
---@alias m2m.modbus.Order "abcd"|"cdab"|"badc"|"dcba"

---One value of a map. It has exactly one of `holding`, `input`, `coil` and `discrete`.
---@class m2m.modbus.Entry
---@field holding? integer The address of a holding register, as on the wire.
---@field input? integer The address of an input register.
---@field coil? integer The address of a coil.
---@field discrete? integer The address of a discrete input.
---@field type? "bool"|"u16"|"i16"|"u32"|"i32"|"u64"|"i64"|"f32"|"f64"|"string" `u16` by default.
---@field order? m2m.modbus.Order `cdab` swaps the words.
---@field bit? integer Makes it one bit of an integer, 0 being the least significant.
---@field length? integer Of a string, in registers.
---@field scale? number What the register is multiplied by.
---@field offset? number What is added after that.
---@field unit? string For people.
---@field doc? string For people.
---@field writable? boolean|"authenticated" Whether peers may write it.
---@field min? number The lowest value that may be written.
---@field max? number The highest.
---@field period? number Seconds between a mirror's polls of this entry.

---The options of `connect`.
---@class m2m.modbus.ConnectOptions
---@field timeout? number Seconds to wait for an answer; 1 by default.
---@field retries? integer How often a read is sent again; 1 by default. A write never is.
---@field pause? number Seconds between an answer and the next request, for a slow device.
---@field framing? "tcp"|"rtu" `rtu` for a converter that passes RTU frames over TCP.
---@field echo? boolean Whether the adapter gives back what is sent. It is found out by default.

---What to read. It has exactly one of `holding`, `input`, `coil` and `discrete`.
---@class m2m.modbus.Read
---@field device? integer The unit id; 1 by default.
---@field holding? integer The first holding register, from 0.
---@field input? integer The first input register.
---@field coil? integer The first coil.
---@field discrete? integer The first discrete input.
---@field count? integer Up to 125 registers or 2,000 bits; 1 by default.

---What to write. It has `holding` or `coil`.
---@class m2m.modbus.Write
---@field device? integer The unit id; 1 by default. Over RTU, 0 is a broadcast.
---@field holding? integer The first holding register, from 0.
---@field coil? integer The first coil.
---@field values (integer|boolean)[] Up to 123 registers or 1,968 coils.

---A request of any function.
---@class m2m.modbus.Request
---@field device? integer The unit id; 1 by default.
---@field code integer The function code, from 1 to 127.
---@field data? string The bytes after it.

---The devices on one line, or behind one address.
---@class m2m.modbus.Client
---@field address string Where it connects.
local Client = {}

---Returns a list of registers, or of booleans.
---@param request m2m.modbus.Read
---@return any[]? values
---@return string? message
---@return string? code
---@return integer? exception
function Client:read(request) end

---Writes, ahead of any reads that are waiting.
---@param request m2m.modbus.Write
---@return true?
---@return string? message
---@return string? code
---@return integer? exception
function Client:write(request) end

---Sends any function once, and returns the bytes after the answer's function code.
---@param request m2m.modbus.Request
---@return string? data
---@return string? message
---@return string? code
---@return integer? exception
function Client:request(request) end

---Requests that are waiting fail with `closed`.
function Client:close() end

---The options of `mirror`.
---@class m2m.modbus.MirrorOptions
---@field path string The branch.
---@field map string|table<string, m2m.modbus.Entry> A CSV file, or entries by name.
---@field device? integer The unit id; 1 by default.
---@field period? number Seconds between polls; 1 by default.
---@field stale_after? number The most seconds that a value may be old.
---@field writable? boolean|"authenticated" Whether peers may write. An entry can only be stricter.
---@field max_count? integer The most registers or bits in one request.
---@field max_gap? integer The most addresses outside the map that one request reads across.
---@field order? m2m.modbus.Order For entries that have none.
---@field numbering? "wire"|"one"|"modicon" Whether the map counts from 0, from 1, or as 40001.
---@field strict? boolean Fails at a row that cannot be used.

---A device that is polled into a branch.
---@class m2m.modbus.Mirror
local Mirror = {}

---Stops polling. The branch stays, and is stale.
function Mirror:close() end

---The options of `serve`.
---@class m2m.modbus.ServeOptions
---@field map string|table<string, m2m.modbus.Entry> A CSV file, or entries by path.
---@field listen? m2m.Address|m2m.Address[] `tcp://127.0.0.1:502` by default.
---@field device? integer Its unit id; 1 by default.
---@field framing? "tcp"|"rtu" `rtu` for RTU frames over TCP.
---@field echo? boolean Whether the adapter gives back what is sent. It is found out by default.
---@field max_connections? integer For each address; 256 by default.
---@field order? m2m.modbus.Order For entries that have none.
---@field numbering? "wire"|"one"|"modicon" Whether the map counts from 0, from 1, or as 40001.
---@field strict? boolean Fails at a row that cannot be used.

---A tree behind Modbus.
---@class m2m.modbus.Server
---@field address string The first that it listens on.
---@field addresses string[] All of them.
local Server = {}

---Stops listening, and closes its connections.
function Server:close() end

---Returns a client. A serial line is opened now, and a TCP connection at the first request.
---@param address m2m.Address
---@param options? m2m.modbus.ConnectOptions
---@return m2m.modbus.Client? client
---@return string? message
---@return string? code
function modbus.connect(address, options) end

---Polls a device into a branch, and passes writes through.
---@param tree m2m.Tree
---@param client m2m.modbus.Client
---@param options m2m.modbus.MirrorOptions
---@return m2m.modbus.Mirror? mirror
---@return string? message
---@return string? code
function modbus.mirror(tree, client, options) end

---Serves a tree to Modbus masters, with the tree's rights and ranges.
---@param tree m2m.Tree
---@param options m2m.modbus.ServeOptions
---@return m2m.modbus.Server? server
---@return string? message
---@return string? code
function modbus.serve(tree, options) end

return modbus
