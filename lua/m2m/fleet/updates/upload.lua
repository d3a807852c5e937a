-- Reads the JSON body of a new update. The base64 of its package is decoded into a file as it comes, and
-- an empty string takes its place, so only the rest of the body is ever in memory.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local limits = require "m2m.fleet.limits"
local sources = require "m2m.bundle.source"
local uv = require "luv"

---@class m2m.Upload
---@field private prefix string of its file's path
---@field private stage "before"|"inside"|"after" the package's string
---@field private json string
---@field private carried string the end of a piece, which only the next can complete
---@field private digits string base64 that is short of a group of four
---@field private size integer of the file
---@field private file? file*
---@field private is_base64 boolean
---@field private problem? string
---@field private code? string
local Upload = {}
Upload.__index = Upload

local MAX_JSON = 4 << 20 -- room for the ids
local ESCAPES = { n = "", r = "", t = "", ["/"] = "/" }

-- The bytes of all uploads that are in their files.
local total = 0

---@param prefix string
---@return m2m.Upload
function Upload.new(prefix)
  return setmetatable({
    prefix = prefix, stage = "before", json = "", carried = "", digits = "", size = 0, is_base64 = true,
  }, Upload)
end

---The file has no name, so nothing is left of it after a kill.
---@private
---@param bytes string
---@return string? cause
function Upload:write(bytes)
  if not self.file then
    local descriptor, path = uv.fs_mkstemp(self.prefix .. "-upload-XXXXXX")
    if not descriptor then return path end
    local file, cause = io.open(path, "r+b")
    uv.fs_close(descriptor)
    uv.fs_unlink(path)
    if not file then return cause end
    self.file = file
    file:setvbuf "no"
  end
  self.size, total = self.size + #bytes, total + #bytes
  return select(2, self.file:write(bytes))
end

---@private
---@param digits string
function Upload:decode(digits)
  local bytes = self.is_base64 and crypto.from_base64(digits)
  if not bytes then
    self.is_base64 = false
  elseif total + #bytes > limits.UPLOADS_SIZE then
    self.problem, self.code = "too many packages are being uploaded; try again", "limit"
  else
    local cause = self:write(bytes)
    if cause then self.problem, self.code = "cannot store the package: " .. cause, "storage" end
  end
end

---@param digits string
---@return string?
local function from_hex(digits)
  local code = tonumber(digits, 16)
  return code < 128 and string.char(code) or nil
end

---@param text string of a JSON string
---@return string digits
local function unescape(text)
  if text:find("\\u", 1, true) then text = text:gsub("\\u(%x%x%x%x)", from_hex) end
  if text:find("\\", 1, true) then text = text:gsub("\\(.)", ESCAPES) end
  for space in (" \t\r\n"):gmatch "." do
    if text:find(space, 1, true) then return (text:gsub("%s", "")) end
  end
  return text
end

---@private
---@param piece string
---@return string rest from the string's closing quote on
function Upload:add_to_package(piece)
  local text = self.carried .. piece
  local quote = text:find('"', 1, true)
  local stop = quote or text:find("\\", math.max(#text - 4, 1), true) or #text + 1
  local digits = self.digits .. unescape(text:sub(1, stop - 1))
  local count = quote and #digits or #digits // 4 * 4
  self:decode(digits:sub(1, count))
  self.digits, self.carried = digits:sub(count + 1), text:sub(stop)
  if not quote then return "" end
  self.stage = "after"
  -- What is not base64 is left for the check of the field to find.
  return (self.is_base64 and "" or "!") .. text:sub(quote)
end

---@private
---@param piece string
function Upload:add(piece)
  if self.stage == "before" then
    local json = self.json .. piece
    local _, last = json:find '"package"%s*:%s*"'
    self.json, piece = json:sub(1, last), last and json:sub(last + 1) or ""
    if last then self.stage = "inside" end
  end
  if self.stage == "inside" then piece = self:add_to_package(piece) end
  self.json = self.json .. piece
  if #self.json > MAX_JSON then
    self.problem, self.code = ("the body is larger than %d bytes, without its package"):format(MAX_JSON),
      "too_large"
  end
end

---@param exchange m2m.HttpExchange
---@param limit integer
---@return string? json
---@return string? message none if the body is over the limit
---@return string? code
function Upload:read(exchange, limit)
  -- No response can begin before the body has ended, so what follows a problem is still read.
  local is_whole = exchange:read_pieces(limit, function(piece)
    if not self.problem then self:add(piece) end
  end)
  if is_whole and not self.problem then return self.json end
  return nil, self.problem, self.code
end

---@return m2m.PackageSource? package until it is closed
function Upload:package()
  return self.size > 0 and sources.of_file(self.file) or nil
end

function Upload:__close()
  if self.file then self.file:close() end
  self.file, self.size, total = nil, 0, total - self.size
end

return Upload
