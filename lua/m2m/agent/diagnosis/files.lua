-- The commands @sys.files.list and @sys.files.read. They go one at a time, so a disk that hangs holds
-- only one of libuv's threads, and leaves the others for names to be resolved.

local Lock = require "m2m.loop.lock"
local SharedFile = require "m2m.agent.diagnosis.shared_file"
local check = require "m2m.base.check"
local request = require "m2m.agent.diagnosis.request"
local shares = require "m2m.agent.diagnosis.shares"
local spawn = require "m2m.loop.spawn"
local text = require "m2m.base.text"

local files = {}

local MAX_WAITING, TIMEOUT, MAX_PATH, SHOWN = 256, 30, 4096, 200
local OFF = "no folder is shared: the agent needs m2m run --share"

---JSON shows a name that is not UTF-8 as {"hex": ...}, so that is how it comes back.
---@param name any
---@return string? bytes
local function bytes_of(name)
  if type(name) == "table" and type(name.hex) == "string" then name = text.unhex(name.hex) end
  return type(name) == "string" and #name <= MAX_PATH and name or nil
end

local NAME = check.expect("a string of at most 4,096 bytes", bytes_of)
local LIST = { path = NAME, after = NAME }
local READ = {
  path = NAME, offset = check.integer(0, 1 << 53), length = check.integer(1, 1 << 53),
  version = check.string, growing = check.boolean,
}

local lock, waiting = Lock.new(), 0
local Place = { __close = function() waiting = waiting - 1 end }

---@param path string
---@param kind "file"|"directory"
---@param use fun(file: m2m.SharedFile): table?, string?
---@return table? result
---@return string? problem
local function use_in_turn(path, kind, use)
  waiting = waiting + 1
  local _ <close> = setmetatable({}, Place)
  local turn <close> = lock:queue()
  turn:wait()
  local file <close>, problem = SharedFile.find(path, kind)
  if not file then return nil, problem end
  return use(file)
end

---The work is a task of its own, which closes its files even if the caller is cancelled or gives up.
---@param path string
---@param kind "file"|"directory"
---@param use fun(file: m2m.SharedFile): table?, string?
---@return table? result
---@return string? problem
local function with_file(path, kind, use)
  if waiting >= MAX_WAITING then return nil, "too many requests for files are waiting" end
  local result, problem, code = spawn(use_in_turn, path, kind, use):join(TIMEOUT)
  if result then return result end
  if code == "timeout" then problem = ("the disk did not answer in %d s"):format(TIMEOUT) end
  return nil, ("%s: %s"):format(text.printable(text.shorten(path, SHOWN)), problem)
end

---@param args any
---@param caller? m2m.Caller
---@return m2m.FilePage?
---@return string? problem
function files.list(args, caller)
  if not shares.names()[1] then return nil, OFF end
  local wanted, problem = request.parse(args, LIST, "path")
  if not wanted then return nil, problem end
  local file_list = require "m2m.agent.diagnosis.file_list"
  local path, after, room = bytes_of(wanted.path), bytes_of(wanted.after) or "", request.room(caller)
  if not path then return file_list.shares(after, room) end
  return with_file(path, "directory", function(folder) return file_list.folder(folder, after, room) end)
end

---@param args any
---@param caller? m2m.Caller
---@return m2m.FilePart?
---@return string? problem
function files.read(args, caller)
  if not shares.names()[1] then return nil, OFF end
  local wanted, problem = request.parse(args, READ, "path")
  if not wanted then return nil, problem end
  local path, room = bytes_of(wanted.path), request.room(caller)
  if not path then return nil, "'path' is missing" end
  local file_part = require "m2m.agent.diagnosis.file_part"
  return with_file(path, "file", function(file) return file_part.read(file, wanted, room) end)
end

return files
