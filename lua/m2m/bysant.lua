-- Bysant, the binary format under M3DA.

local check = require "m2m.base.check"
local codec = require("m2m.core").bysant

local encode, decode = codec.encode, codec.decode

local bysant = { null = codec.null }

---@alias m2m.BysantContext "global"|"uis"|"number"|"int32"|"float"|"double"|"listmap"

---@class m2m.BysantClass
---@field id integer
---@field contexts m2m.BysantContext[] one for each field
---@field name? string
---@field names? string[] one for each field

---@class m2m.BysantObject
---@field class integer
---@field fields any[]
---@field definition? m2m.BysantClass nil for a predefined class

---@class m2m.BysantDecoder
---@field feed fun(self: m2m.BysantDecoder, bytes: string)
---@field next fun(self: m2m.BysantDecoder): any, string?, string? nil alone if it needs more
---@field finish fun(self: m2m.BysantDecoder): true?, string?, string?

local PREDEFINED_CLASSES, MAX_FIELDS = 5, 1024
local DEFAULT_MAX_SIZE = 64 << 20

local CONTEXT = check.one_of("global", "uis", "number", "int32", "float", "double", "listmap")
local CLASS_ID = check.integer(0, 0xffffffff)
local DEPTH, COUNT = check.integer(1, 1000), check.integer(1, 0x7fffffff)

local ENCODE = { context = CONTEXT, max_depth = DEPTH }
local DECODE = { context = CONTEXT, max_depth = DEPTH, max_values = COUNT, position = COUNT }
local DECODER = { context = CONTEXT, max_depth = DEPTH, max_values = COUNT, max_size = COUNT }
local CLASS = { id = CLASS_ID, contexts = check.table, name = check.string, names = check.table }

---@param value any
---@param options? {context?: m2m.BysantContext, max_depth?: integer}
---@return string bytes
function bysant.encode(value, options)
  options = check.options("bysant.encode", options, ENCODE)
  local bytes, problem = encode(value, options.context, options.max_depth)
  return bytes or check.misuse("bysant.encode: %s", problem)
end

---@param bytes string
---@param options? {context?: m2m.BysantContext, position?: integer, max_depth?: integer,
---  max_values?: integer}
---@return any value nil on failure
---@return integer|string next_position or the message
---@return string? code "truncated", "malformed" or "limit"
function bysant.decode(bytes, options)
  check.argument("bysant.decode", "bytes", bytes, check.string)
  options = check.options("bysant.decode", options, DECODE)
  local position = options.position or 1
  if position > #bytes + 1 then check.misuse "bysant.decode: 'position' is past the end" end
  return decode(bytes, position, options.context, options.max_depth, options.max_values)
end

bysant.encode, bysant.decode = codec.shortcuts(bysant.encode, bysant.decode)

---@param options? {context?: m2m.BysantContext, max_size?: integer, max_depth?: integer,
---  max_values?: integer}
---@return m2m.BysantDecoder
function bysant.decoder(options)
  options = check.options("bysant.decoder", options, DECODER)
  local max_size = options.max_size or DEFAULT_MAX_SIZE
  return codec.decoder(max_size, false, options.context, options.max_depth, options.max_values)
end

local shapes = { list = {}, map = {} }
local is_shape = {}
for kind, by_context in pairs(shapes) do
  for _, context in ipairs(CONTEXT.choices) do
    by_context[context] = codec.shape(kind, context)
    is_shape[by_context[context]] = true
  end
end

local MARKABLE = check.expect("a table with no metatable of its own", function(t)
  return type(t) == "table" and (getmetatable(t) == nil or is_shape[getmetatable(t)])
end)

---@param kind "list"|"map"
---@return fun(t?: table, context?: m2m.BysantContext): table
local function marker(kind)
  local where = "bysant." .. kind
  return function(t, context)
    t = t == nil and {} or check.argument(where, "t", t, MARKABLE)
    context = context == nil and "global" or check.argument(where, "context", context, CONTEXT)
    return setmetatable(t, shapes[kind][context])
  end
end

---Each marks a table as what it is, and returns it. With a context, the collection is typed.
bysant.list, bysant.map = marker "list", marker "map"

---@param class m2m.BysantClass
local function check_class(class)
  local where = "bysant.object"
  check.options(where, class, CLASS)
  check.argument(where, "id", class.id, CLASS_ID)
  -- The definition would stay in force for the Messages that follow in its envelope.
  if class.id < PREDEFINED_CLASSES then check.misuse("%s: classes 0 to 4 are M3DA's own", where) end
  check.argument(where, "contexts", class.contexts, check.table)
  for _, context in ipairs(class.contexts) do check.argument(where, "contexts", context, CONTEXT) end
  if #class.contexts > MAX_FIELDS then
    check.misuse("%s: a class has at most %d fields", where, MAX_FIELDS)
  end
  if (class.name or class.names) and not (class.name and #(class.names or {}) == #class.contexts) then
    check.misuse("%s: a named class needs 'name', and one of 'names' for each field", where)
  end
end

-- Objects that share a definition table share one definition on the wire.
local untyped_classes = setmetatable({}, { __mode = "v" })

---@param id integer
---@param count integer
---@return m2m.BysantClass class whose fields are all global
local function untyped_class(id, count)
  local key = ("%d/%d"):format(id, count)
  local class = untyped_classes[key]
  if not class then
    class = { id = id, contexts = {} }
    for i = 1, count do class.contexts[i] = "global" end
    untyped_classes[key] = class
  end
  return class
end

local OBJECT = codec.shape "object"

---@param class integer|m2m.BysantClass
---@param fields any[]
---@return m2m.BysantObject
function bysant.object(class, fields)
  check.argument("bysant.object", "fields", fields, check.table)
  if type(class) ~= "table" then
    class = math.tointeger(check.argument("bysant.object", "class", class, CLASS_ID))
    if class < PREDEFINED_CLASSES then
      return setmetatable({ class = class, fields = fields }, OBJECT)
    end
    class = untyped_class(class, #fields)
  end
  check_class(class)
  return setmetatable({ class = math.tointeger(class.id), fields = fields, definition = class }, OBJECT)
end

---@param value any
---@return "null"|"boolean"|"integer"|"float"|"string"|"list"|"map"|"object"
function bysant.type(value)
  local kind = type(value)
  if kind == "table" then return codec.kind(value) end
  if kind == "number" then return math.type(value) end
  if kind == "string" or kind == "boolean" then return kind end
  if value == nil or value == codec.null then return "null" end
  check.misuse("bysant.type: 'value' is a %s, which Bysant cannot carry", kind)
end

return bysant
