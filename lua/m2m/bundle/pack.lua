-- Signs an application's folder. It reads each file twice, a piece at a time: for the manifest, and
-- then to copy it.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local encoding = require "m2m.base.encoding"
local manifests = require "m2m.bundle.manifest"
local packages = require "m2m.bundle.format"
local sources = require "m2m.bundle.source"

local pack = {}

local OVERLAP = 512
local MAX_DER_KEY = 8 << 10
-- A header alone is no key: a script may look for one.
local PEM_KEY = "BEGIN [%u%d ]*PRIVATE KEY[%u ]*%-+(.*)"
local PEM_BODY = ("[%w+/]"):rep(40)

---@param bytes string some of a file
---@return boolean
function pack.holds_private_key(bytes)
  if bytes:find "^\xff\xfe" or bytes:find "^\xfe\xff" then bytes = encoding.decode(bytes) end
  local position = bytes:find("PRIVATE KEY", 1, true)
  while position do
    local rest = bytes:sub(math.max(position - 32, 1), position + OVERLAP // 2):match(PEM_KEY)
    if rest and rest:find(PEM_BODY) then return true end
    position = bytes:find("PRIVATE KEY", position + 1, true)
  end
  return #bytes <= MAX_DER_KEY and bytes:find "^\x30" ~= nil and crypto.public_key(bytes, true) ~= nil
end

---@param path string
---@param visit fun(piece: string): string? returns a problem to stop
---@return string? digest
---@return string? problem
local function read_pieces(path, visit)
  local file <close>, problem = io.open(path, "rb")
  if not file then return nil, problem end
  local hash = crypto.sha256()
  while true do
    local piece, cause = file:read(sources.PIECE)
    if cause then return nil, ("%s: %s"):format(path, cause) end
    if not piece then return hash:finish() end
    hash:update(piece)
    problem = visit(piece)
    if problem then return nil, problem end
  end
end

---Gives each file its `digest`.
---@param root string
---@param files m2m.ManifestFile[]
---@return string? problem
function pack.add_digests(root, files)
  for _, file in ipairs(files) do
    local path, tail = root .. "/" .. file.path, ""
    local digest, problem = read_pieces(path, function(piece)
      if pack.holds_private_key(tail .. piece) then
        return path .. ": it holds a private key, and a package is not encrypted; move it out of the folder"
      end
      tail = piece:sub(-OVERLAP)
    end)
    if not digest then return problem end
    file.digest = digest
  end
end

---@param path string
---@param file m2m.ManifestFile
---@param write fun(bytes: string): string?
---@return string? problem
local function copy(path, file, write)
  local size = 0
  local digest, problem = read_pieces(path, function(piece)
    size = size + #piece
    return write(piece)
  end)
  if digest and (digest ~= file.digest or size ~= file.size) then
    return path .. ": it changed while it was being signed"
  end
  return problem
end

---@param root string
---@param files m2m.ManifestFile[] with their digests
---@param how {key: m2m.PrivateKey, version: integer, name: string?}
---@param write fun(bytes: string): string? returns a problem if it fails
---@return string? problem
function pack.write(root, files, how, write)
  local front = packages.sign_manifest(manifests.encode(files), how.key, how.version, how.name)
  local problem = write(front)
  for _, file in ipairs(manifests.lay_out(files, #front).files) do
    if problem then break end
    if file.offset then problem = copy(root .. "/" .. file.path, file, write) end
  end
  return problem
end

return pack
