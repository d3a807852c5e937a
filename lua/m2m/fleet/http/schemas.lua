-- The JSON Schemas of what routes return.

local schemas = {}

---@param name string
---@return table
function schemas.ref(name)
  return { ["$ref"] = "#/components/schemas/" .. name }
end

---@param items table
---@return table
function schemas.list(items)
  return { type = "array", items = items }
end

---@param members table<string, table> a name that ends in "?" is of a member that may be absent
---@return table
function schemas.object(members)
  local properties, required = {}, {}
  for key, schema in pairs(members) do
    local name, mark = key:match "^(.-)(%??)$"
    properties[name] = schema
    if mark == "" then required[#required + 1] = name end
  end
  table.sort(required)
  return { type = "object", properties = properties, required = required }
end

---@param name string
---@return table
function schemas.page(name)
  return schemas.object {
    items = schemas.list(schemas.ref(name)),
    next = { type = { "string", "null" }, description = "For `after`; null on the last page." },
  }
end

---@param ... string
---@return table
local function one_of(...)
  return { type = "string", enum = { ... } }
end

local object = schemas.object
local STRING, INTEGER, BOOLEAN = { type = "string" }, { type = "integer" }, { type = "boolean" }
local NUMBER, TIME = { type = "number" }, { type = "number", description = "POSIX seconds." }
local BYTES, VALUE = schemas.ref "Bytes", schemas.ref "Value"

schemas.COMMAND_STATES = { "queued", "sent", "done", "failed", "expired" }
schemas.DEVICE_STATUSES = { "online", "away", "silent", "new" }

schemas.components = {
  Bytes = {
    description = "A string, or the hexadecimal digits of one that is not UTF-8.",
    oneOf = { STRING, object { hex = STRING } },
  },
  Value = {
    description = 'Any value, with numbers exact. NaN and the infinities are "NaN", "Infinity" and '
      .. '"-Infinity", and a string that is not UTF-8 is {"hex": digits}.',
  },
  Error = object { error = STRING, code = STRING },
  Device = object {
    id = BYTES, ["first_seen?"] = TIME, ["last_seen?"] = TIME, connected = BOOLEAN, has_data = BOOLEAN,
    commands_waiting = INTEGER, status = one_of(table.unpack(schemas.DEVICE_STATUSES)),
    ["keepalive?"] = { type = "integer", description = "The most seconds that it promises to stay quiet." },
    security = object {
      kind = one_of("none", "password", "registration", "provisioned"),
      ["auth?"] = STRING, ["cipher?"] = STRING,
    },
  },
  Latest = object { path = BYTES, time = TIME, value = VALUE },
  Reading = object { time = TIME, value = VALUE },
  Bucket = object {
    time = TIME, count = INTEGER, min = NUMBER, max = NUMBER, mean = NUMBER,
    ["gap?"] = { type = "boolean", description = "True if a null follows one of its values." },
  },
  Command = object {
    id = INTEGER, device = BYTES, path = BYTES, body = VALUE, ["key?"] = BYTES,
    state = one_of(table.unpack(schemas.COMMAND_STATES)), ["result?"] = VALUE, ["reason?"] = BYTES,
    created = TIME, updated = TIME, expires = TIME,
  },
  Update = object {
    id = INTEGER, version = INTEGER, name = BYTES, created = TIME,
    devices = schemas.list(object {
      device = BYTES, ["reason?"] = BYTES,
      state = one_of("queued", "sending", "trial", "confirmed", "rolled_back", "failed"),
    }),
  },
  ShortcutMap = object { version = INTEGER, text = BYTES },
}

return schemas
