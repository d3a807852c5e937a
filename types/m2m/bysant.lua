---@meta m2m.bysant
-- Definitions of the module m2m.bysant, for editors.

---Bysant, the binary format under M3DA.
---@class m2m.bysant
---@field null m2m.Null Null, where nil cannot stand.
local bysant = {}

---A table of opcodes. Only `float` rounds.
---@alias m2m.bysant.Context "global"|"uis"|"number"|"int32"|"float"|"double"|"listmap"

---The options of `bysant.encode`.
---@class m2m.bysant.EncodeOptions
---@field context? m2m.bysant.Context The value's context; `global` by default.
---@field max_depth? integer The deepest nesting that is allowed.

---Encodes a value. It raises on one that Bysant cannot carry, and names the path to it.
---@param value any
---@param options? m2m.bysant.EncodeOptions
---@return string bytes
function bysant.encode(value, options) end

---The options of `bysant.decode`.
---@class m2m.bysant.DecodeOptions
---@field context? m2m.bysant.Context The value's context; `global` by default.
---@field position? integer Where the value starts; 1 by default.
---@field max_depth? integer The deepest nesting that is allowed.
---@field max_values? integer The most values that are allowed, nested ones included.

---Decodes one value.
---@param bytes string
---@param options? m2m.bysant.DecodeOptions
---@return any value
---@return any position the next position; on failure, a message with the byte offset
---@return string? code `truncated`, `malformed` or `limit`
function bysant.decode(bytes, options) end

---Decodes a stream that comes in pieces.
---@class m2m.bysant.Decoder
local Decoder = {}

---Adds bytes to the stream.
---@param bytes string
function Decoder:feed(bytes) end

---Returns the next value, or nil alone if it needs more bytes. A failure is for good.
---@return any value
---@return string? message
---@return string? code
function Decoder:next() end

---Returns true unless bytes are left over.
---@return true? done
---@return string? message
---@return string? code
function Decoder:finish() end

---The options of `bysant.decoder`.
---@class m2m.bysant.DecoderOptions
---@field context? m2m.bysant.Context The context of each value; `global` by default.
---@field max_size? integer The most bytes that one value may take.
---@field max_depth? integer The deepest nesting that is allowed.
---@field max_values? integer The most values that are allowed in one, nested ones included.

---Makes a decoder for a stream.
---@param options? m2m.bysant.DecoderOptions
---@return m2m.bysant.Decoder
function bysant.decoder(options) end

---Marks a table as a list, and returns it.
---@param t? table a new one by default
---@param context? m2m.bysant.Context makes the list typed
---@return table t
function bysant.list(t, context) end

---Marks a table as a map, and returns it.
---@param t? table a new one by default
---@param context? m2m.bysant.Context makes the map typed
---@return table t
function bysant.map(t, context) end

---The definition of a class.
---@class m2m.bysant.Class
---@field id integer 5 or more, since 0 to 4 are M3DA's.
---@field contexts m2m.bysant.Context[] One for each field.
---@field name? string The name of the class. It needs `names`.
---@field names? string[] One for each field.

---An instance of a class.
---@class m2m.bysant.Object
---@field class integer The id of its class.
---@field fields any[] Its values, in order.
---@field definition? m2m.bysant.Class Its class, unless that is one of M3DA's.

---Makes an object.
---@param class integer|m2m.bysant.Class an id, or a definition
---@param fields any[]
---@return m2m.bysant.Object
function bysant.object(class, fields) end

---Tells what a value is encoded as. An unmarked table is a list if its keys are 1 to n, or if it is empty.
---@param value any
---@return "null"|"boolean"|"integer"|"float"|"string"|"list"|"map"|"object"
function bysant.type(value) end

return bysant
