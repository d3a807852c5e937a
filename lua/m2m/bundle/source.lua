-- A package that may be too large for memory. A source has `#` and `sub` as a string does, so a string
-- is one. Its `sub` takes two positions from 1, and raises if the bytes cannot be read.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local packages = require "m2m.bundle.format"
local text = require "m2m.base.text"

local sources = { PIECE = 64 << 10 }

---@alias m2m.PackageSource string|m2m.PackageReader

---@class m2m.PackageReader
---@field private size integer
---@field private read fun(offset: integer, count: integer): string?, string?
local Reader = {}
Reader.__index = Reader

---@return integer
function Reader:__len()
  return self.size
end

---@param self any
---@param first integer
---@param last integer
---@return string
function Reader.sub(self, first, last)
  local count = math.min(last, self.size) - first + 1
  if count <= 0 then return "" end
  local bytes, problem = self.read(first - 1, count)
  if bytes and #bytes == count then return bytes end
  error("cannot read the package: " .. (problem or "it has become shorter"), 0)
end

---@param size integer
---@param read fun(offset: integer, count: integer): string?, string?
---@return m2m.PackageSource
function sources.new(size, read)
  return setmetatable({ size = size, read = read }, Reader)
end

---@param value any
---@return boolean
function sources.is_reader(value)
  return getmetatable(value) == Reader
end

---@param file file* that stays open for as long as the source is used
---@return m2m.PackageSource? source nil if the file cannot seek
function sources.of_file(file)
  local size = file:seek "end"
  return size and sources.new(size, function(offset, count)
    file:seek("set", offset)
    return file:read(count)
  end)
end

---@param source m2m.PackageSource
---@param offset integer from 0
---@param size integer
---@param breathe? fun()
---@return string digest
local function digest_of(source, offset, size, breathe)
  local hash, stop = crypto.sha256(), offset + size
  for first = offset + 1, stop, sources.PIECE do
    hash:update(source:sub(first, math.min(first + sources.PIECE - 1, stop)))
    if breathe then breathe() end
  end
  return hash:finish()
end

---Checks all that can be checked with no key.
---@param source m2m.PackageSource
---@param breathe? fun() called between pieces
---@return string? problem
function sources.find_problem(source, breathe)
  local front = source:sub(1, packages.front_size(source) or packages.MAX_FRONT)
  local update, problem = packages.open(front)
  if not (update and update.manifest) then return problem end
  problem = select(2, packages.check_size(update.manifest, #source))
  if problem then return problem end
  for _, file in ipairs(update.manifest.files) do
    if file.offset and digest_of(source, file.offset, file.size, breathe) ~= file.digest then
      return ("the package was altered after it was signed, in '%s'"):format(text.printable(file.path))
    end
  end
end

return sources
