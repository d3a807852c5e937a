-- A file or a folder in a share, once it is known to be one that may be read. Every call waits, while a
-- thread of libuv's does the work.
--
-- A path is first opened with O_PATH, which opens no device and no pipe. The checks are made on that
-- descriptor, and the file is then opened through it. So nothing can be swapped in between.

local Future = require "m2m.loop.future"
local files = require "m2m.state.files"
local shares = require "m2m.agent.diagnosis.shares"
local uv = require "luv"

---@class m2m.SharedFile
---@field status table as `fs_stat` returns it, when it was found
---@field real string its path with no links
---@field private descriptors integer[] the one with O_PATH, and then any for reading
local SharedFile = {}
SharedFile.__index = SharedFile

local O_PATH = 0x200000 -- luv lacks it; only Alpha, PA-RISC and SPARC have another value
local READ = uv.constants.O_RDONLY | uv.constants.O_NONBLOCK
local NAMES_AT_ONCE = 256
-- One answer for both, so that a link cannot tell what exists elsewhere.
local ABSENT = "there is no such file in a shared folder"

---@param start fun(done: fun(cause: string?, result: any)): any, string?
---@return any result
---@return string? cause in words
local function await(start)
  local outcome = Future.new()
  local request, refusal = start(function(cause, result) outcome:resolve(result, cause) end)
  if not request then outcome:resolve(nil, refusal) end
  local result, cause = outcome:wait()
  if cause then return nil, files.explain(cause) end
  return result
end

---@param fn function of luv's, whose last argument is its callback
---@param ... any
---@return any result
---@return string? cause
local function call(fn, ...)
  local arguments = table.pack(...)
  return await(function(done)
    arguments[arguments.n + 1] = done
    return fn(table.unpack(arguments, 1, arguments.n + 1))
  end)
end

function SharedFile:__close()
  for _, descriptor in ipairs(self.descriptors) do uv.fs_close(descriptor, function() end) end
  self.descriptors = {}
end

---@private
---@return string path that leads to this very file
function SharedFile:alias()
  return "/proc/self/fd/" .. self.descriptors[1]
end

---@package
---@param kind "file"|"directory"
---@return string? problem
function SharedFile:examine(kind)
  local real = call(uv.fs_readlink, self:alias())
  if not real then return "/proc is not mounted" end
  if not shares.contains(real) then return ABSENT end
  if shares.is_secret(real) then return "it is the agent's own" end
  local status, cause = self:stat()
  if not status then return cause end
  self.real, self.status = real, status
  if status.type ~= kind then return kind == "file" and "it is not a plain file" or "it is not a folder" end
  if status.nlink == 0 then return ABSENT end
  if kind == "file" and status.nlink > 1 then return "it has a hard link, which may be anywhere" end
end

---@param path string
---@param kind "file"|"directory"
---@return m2m.SharedFile? file to be closed
---@return string? problem
function SharedFile.find(path, kind)
  if not shares.may_name(path) then return nil, "it is not in a shared folder" end
  local descriptor, cause = call(uv.fs_open, path, O_PATH, 0)
  if not descriptor then return nil, cause == "too many open files" and cause or ABSENT end
  local self = setmetatable({ descriptors = { descriptor } }, SharedFile)
  local problem = self:examine(kind)
  if not problem then return self end
  self:__close()
  return nil, problem
end

---@return table? status as it is now
---@return string? cause
function SharedFile:stat()
  return call(uv.fs_fstat, self.descriptors[1])
end

---It stops at the size that the file had. So files of /proc, which claim none, are never read.
---@param offset integer
---@param size integer
---@return string? bytes
---@return string? cause
function SharedFile:read(offset, size)
  size = math.min(size, self.status.size - offset)
  if size <= 0 then return "" end
  if not self.descriptors[2] then
    local descriptor, cause = call(uv.fs_open, self:alias(), READ, 0)
    if not descriptor then return nil, cause end
    self.descriptors[2] = descriptor
  end
  return call(uv.fs_read, self.descriptors[2], size, offset)
end

---@param visit fun(name: string) gets each name in the folder, in no order
---@return string? cause of a failure
function SharedFile:each_name(visit)
  local listing, cause = await(function(done) return uv.fs_opendir(self:alias(), done, NAMES_AT_ONCE) end)
  if not listing then return cause end
  repeat
    local entries
    entries, cause = call(uv.fs_readdir, listing)
    for _, entry in ipairs(entries or {}) do visit(entry.name) end
  until not entries
  uv.fs_closedir(listing)
  return cause
end

---@param name string in this folder
---@return table? status of a link itself, and not of its target
function SharedFile:stat_of(name)
  return (call(uv.fs_lstat, self:alias() .. "/" .. name))
end

return SharedFile
