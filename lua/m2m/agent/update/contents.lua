-- The files of an application in the state directory: checking, copying and removing them, a piece at a time.

local crypto = require "m2m.base.need" "m2m.sys.crypto"
local files = require "m2m.state.files"
local manifests = require "m2m.bundle.manifest"
local packages = require "m2m.bundle.format"
local sources = require "m2m.base.source"
local text = require "m2m.base.text"
local uv = require "luv"

local contents = {}

local READ_PIECE, COPY_PIECE = 64 << 10, 128 << 10
local MAX_SUMMARISED, MAX_SUMMARISED_FILE = 4 << 20, 1 << 20
local OWNER_READS, OWNER_WRITES, OWNER_RUNS = tonumber("400", 8), tonumber("200", 8), tonumber("100", 8)

---@param path string
---@param breathe? fun() called between pieces
---@return string? digest nil if it cannot be read
function contents.digest(path, breathe)
  local file <close> = io.open(path, "rb")
  if not file then return nil end
  local hash = crypto.sha256()
  while true do
    local piece, problem = file:read(READ_PIECE)
    if problem then return nil end
    if not piece then return hash:finish() end
    hash:update(piece)
    if breathe then breathe() end
  end
end

---@param path string
---@param file m2m.ManifestFile
---@param breathe? fun()
---@return boolean whether the path has that file's content
function contents.matches(path, file, breathe)
  local stat = uv.fs_stat(path)
  return stat ~= nil and stat.size == file.size and contents.digest(path, breathe) == file.digest
end

---@param file m2m.ManifestFile
---@return integer mode
local function mode_of(file)
  return OWNER_READS | (file.is_executable and OWNER_RUNS or 0)
end

---Clears the way for a new file. One that is there may be a link, which must not be written through.
---@param path string
---@return true?
---@return string? message
---@return string? code
local function make_way(path)
  uv.fs_unlink(path)
  return files.make_folder(path:match "^(.*)/")
end

---@param path string
---@param file m2m.ManifestFile
---@param bytes string the first of its content
---@return true?
---@return string? message
---@return string? code
function contents.create(path, file, bytes)
  local made, message, code = make_way(path)
  if not made then return nil, message, code end
  return files.create(path, bytes, mode_of(file) | OWNER_WRITES)
end

---Shares a sealed file's space, where the file system has hard links.
---@param from string
---@param path string
---@param file m2m.ManifestFile
---@return boolean is_linked
function contents.link(from, path, file)
  local stat = uv.fs_stat(from)
  if not stat or stat.mode & OWNER_RUNS ~= mode_of(file) & OWNER_RUNS then return false end
  return make_way(path) ~= nil and uv.fs_link(from, path) == true
end

---A file that cannot be read leaves a short copy, which `matches` finds.
---@param from string
---@param path string
---@param file m2m.ManifestFile
---@param breathe fun()
---@return true?
---@return string? message
---@return string? code
function contents.copy(from, path, file, breathe)
  local source <close> = io.open(from, "rb")
  local done, message, code = contents.create(path, file, "")
  for offset = 0, file.size - 1, COPY_PIECE do
    local piece = done and source and source:read(COPY_PIECE)
    if not piece then break end
    done, message, code = files.write_at(path, offset, piece)
    breathe()
  end
  return done, message, code
end

---Makes a file read-only, since other versions may share it, and syncs it.
---@param path string
---@param file m2m.ManifestFile
---@return true?
---@return string? message
---@return string? code
function contents.seal(path, file)
  uv.fs_chmod(path, mode_of(file)) -- which FAT refuses
  return files.sync_folder(path)
end

---Removes a folder and all in it. It follows no link.
---@param path string
function contents.remove(path)
  if (uv.fs_lstat(path) or {}).type ~= "directory" then
    uv.fs_unlink(path)
    return
  end
  for _, name in ipairs(files.list(path)) do contents.remove(path .. "/" .. name) end
  uv.fs_rmdir(path)
end

---@param folder string
---@param manifest m2m.Manifest
---@return string? problem
function contents.find_damage(folder, manifest)
  for _, file in ipairs(manifest.files) do
    if not contents.matches(folder .. "/" .. file.path, file) then
      return ("its file '%s' is damaged"):format(text.printable(file.path))
    end
  end
end

---Past a limit on what is read, a file counts by its size alone. Lua files are in a script's identity.
---@param folder string
---@param manifest m2m.Manifest
---@return string summary that differs if the folder's own file at one of the manifest's paths does
function contents.summarise(folder, manifest)
  local entries, room = {}, MAX_SUMMARISED
  for _, file in ipairs(manifest.files) do
    local path = folder .. "/" .. file.path
    local stat = not path:find "%.lua$" and uv.fs_stat(path)
    if stat and stat.type == "file" then
      local digest = stat.size <= math.min(room, MAX_SUMMARISED_FILE) and contents.digest(path)
      if digest then room = room - stat.size end
      entries[#entries + 1] = ("<s1i8s1"):pack(file.path, stat.size, digest or "")
    end
  end
  return table.concat(entries)
end

---@param folder string
---@param version integer
---@return m2m.Update?
---@return string? problem
function contents.open(folder, version)
  local main, problem = files.read(folder .. "/" .. manifests.MAIN, packages.MAX_SCRIPT + 1)
  if not main then return nil, problem end
  if #main > packages.MAX_SCRIPT then return nil, manifests.MAIN .. " is over the limit of 1 MiB" end
  return { version = version, source = sources.strip(main), folder = folder }
end

return contents
