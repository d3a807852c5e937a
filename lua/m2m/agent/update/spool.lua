-- The file in which the parts of one package gather. Its header counts only bytes that are known to
-- be on the disk, so whatever a power cut leaves past them is written over. Of an application it has only
-- the front, and counts the bytes of the files too.

local files = require "m2m.state.files"

---@class m2m.SpoolState
---@field id string
---@field size integer of the whole package
---@field held integer

---@class m2m.Spool
---@field private folder string
---@field private path string
local Spool = { MAX_ID = 64 }
Spool.__index = Spool

local TAG = "M2MPART1"
local HEADER = ">c8 I4 I4 s1" -- tag, held, size, id
local DATA_AT = 512

---@param folder string
---@return m2m.Spool
function Spool.new(folder)
  return setmetatable({ folder = folder, path = folder .. "/incoming" }, Spool)
end

---@param state m2m.SpoolState
---@return string
local function header_of(state)
  local header = HEADER:pack(TAG, state.held, state.size, state.id)
  return header .. ("\0"):rep(DATA_AT - #header)
end

---@param id string
---@return m2m.SpoolState? state nil unless that package's transfer has begun
function Spool:find(id)
  local header = files.read(self.path, DATA_AT) or ""
  if #header < DATA_AT then return nil end
  local tag, held, size, found = HEADER:unpack(header)
  return tag == TAG and found == id and held <= size and { id = id, size = size, held = held } or nil
end

---Discard any other transfer first.
---@param state m2m.SpoolState
---@return true?
---@return string? message
---@return string? code
function Spool:begin(state)
  local made, message, code = files.make_folder(self.folder)
  if not made then return nil, message, code end
  return files.create(self.path, header_of(state), files.OWNER_ONLY)
end

---@param state m2m.SpoolState is brought up to date
---@param bytes string
---@return true?
---@return string? message
---@return string? code
function Spool:append(state, bytes)
  local written, message, code = files.write_at(self.path, DATA_AT + state.held, bytes)
  if not written then return nil, message, code end
  return self:advance(state, state.held + #bytes)
end

---@param state m2m.SpoolState is brought up to date
---@param held integer
---@return true?
---@return string? message
---@return string? code
function Spool:advance(state, held)
  if held == state.held then return true end
  state.held = held
  return files.write_at(self.path, 0, header_of(state))
end

---@param state m2m.SpoolState
---@param limit? integer
---@return string? package or its first bytes, up to the limit
---@return string? message
---@return string? code
function Spool:read(state, limit)
  local bytes, message, code = files.read(self.path, DATA_AT + math.min(state.held, limit or state.held))
  return bytes and bytes:sub(DATA_AT + 1), message, code
end

function Spool:discard()
  files.remove(self.path)
end

return Spool
