-- Plain files whose changes have reached the disk when a call returns. No call yields.

local uv = require "luv"

local files = { OWNER_ONLY = tonumber("600", 8), ANYONE_READS = tonumber("644", 8) }

local PRIVATE_FOLDER = tonumber("700", 8)
local CODES = {
  ENOENT = "not_found", ENOTDIR = "not_found", EEXIST = "exists", ENOSPC = "disk_full", EDQUOT = "disk_full",
}

---@param cause string as luv words it, with the error's name before and the path after
---@return string words
function files.explain(cause)
  return cause:match "^%u+: ([^:]*)" or cause
end

---@param path string
---@param cause string as luv words it
---@param name string of the error number
---@return nil
---@return string message
---@return string code
local function failure(path, cause, name)
  -- libuv knows a spent quota only by its number.
  if name:find "%-122$" then cause, name = "disk quota exceeded", "EDQUOT" end
  return nil, ("%s: %s"):format(path, files.explain(cause)), CODES[name] or "storage"
end

---@param path string
---@param flags string
---@param mode integer for a new file
---@param use fun(descriptor: integer): any, string?, string? fails as luv does
---@return any result
---@return string? message
---@return string? code
local function with_file(path, flags, mode, use)
  local descriptor, cause, name = uv.fs_open(path, flags, mode)
  if not descriptor then return failure(path, cause, name) end
  local _ <close> = setmetatable({}, { __close = function() uv.fs_close(descriptor) end })
  local result
  result, cause, name = use(descriptor)
  if not result then return failure(path, cause, name) end
  return result
end

---@param path string
---@param flags string
---@param mode integer
---@param offset integer
---@param bytes string
---@return true?
---@return string? message
---@return string? code
local function write(path, flags, mode, offset, bytes)
  return with_file(path, flags, mode, function(descriptor)
    local done = 0
    while done < #bytes do
      local count, cause, name = uv.fs_write(descriptor, bytes:sub(done + 1), offset + done)
      if not count then return nil, cause, name end
      done = done + count
    end
    return uv.fs_fsync(descriptor)
  end)
end

---@param path string
---@return string
local function parent_of(path)
  return path:match "^(.*/)[^/]+/*$" or "."
end

---Puts a folder's list of names on the disk.
---@param path string
---@return true?
---@return string? message
---@return string? code
function files.sync_folder(path)
  return with_file(path, "r", 0, uv.fs_fsync)
end

---Makes a change of a file's name, or of its existence, last.
---@param path string
---@return true?
---@return string? message
---@return string? code
local function sync_parent(path)
  return files.sync_folder(parent_of(path))
end

---@param path string
---@param limit integer
---@return string? bytes the first of them, up to the limit
---@return string? message
---@return string? code "not_found" or "storage"
function files.read(path, limit)
  return with_file(path, "r", 0, function(descriptor)
    local pieces, left = {}, limit
    while left > 0 do
      local piece, cause, name = uv.fs_read(descriptor, math.min(left, 64 << 10), -1)
      if not piece then return nil, cause, name end
      if piece == "" then break end
      pieces[#pieces + 1], left = piece, left - #piece
    end
    return table.concat(pieces)
  end)
end

---@param folder string
---@return string[] names none if it cannot be read
function files.list(folder)
  local names, listing = {}, uv.fs_scandir(folder)
  if not listing then return names end
  for name in uv.fs_scandir_next, listing do names[#names + 1] = name end
  return names
end

---Makes a folder for its owner alone, and its parents, unless they are there.
---@param path string
---@return true?
---@return string? message
---@return string? code
function files.make_folder(path)
  if uv.fs_stat(path) then return true end
  local parent = parent_of(path)
  local made, message, code = true, nil, nil
  if parent ~= path then made, message, code = files.make_folder(parent) end
  if not made then return nil, message, code end
  made, message, code = uv.fs_mkdir(path, PRIVATE_FOLDER)
  -- Another process may have come first.
  if not made and code ~= "EEXIST" then return failure(path, message, code) end
  sync_parent(path) -- which may be closed to reading
  return true
end

---Never overwrites, and leaves no file if it fails.
---@param path string
---@param bytes string
---@param mode integer
---@return true?
---@return string? message
---@return string? code "exists", among others
function files.create(path, bytes, mode)
  local done, message, code = write(path, "wx", mode, 0, bytes)
  if done then done, message, code = sync_parent(path) end
  if not done and code ~= "exists" then uv.fs_unlink(path) end
  return done, message, code
end

---After a kill or a power cut, the file has all of its old bytes or all of the new. A file whose
---name has ".new" added may then be left over.
---@param path string
---@param bytes string
---@return true?
---@return string? message
---@return string? code "disk_full", among others
function files.replace(path, bytes)
  local draft = path .. ".new"
  local done, message, code = write(draft, "w", files.OWNER_ONLY, 0, bytes)
  if done then
    done, message, code = uv.fs_rename(draft, path)
    if done then return sync_parent(path) end
    message, code = select(2, failure(path, message, code))
  end
  uv.fs_unlink(draft)
  return nil, message, code
end

---Writes into a file that exists.
---@param path string
---@param offset integer
---@param bytes string
---@return true?
---@return string? message
---@return string? code
function files.write_at(path, offset, bytes)
  return write(path, "r+", 0, offset, bytes)
end

---It works on a full disk.
---@param path string
---@return true?
---@return string? message
---@return string? code
function files.remove(path)
  local removed, cause, name = uv.fs_unlink(path)
  if not removed then return failure(path, cause, name) end
  return sync_parent(path)
end

return files
