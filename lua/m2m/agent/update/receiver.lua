-- Takes an update from a server, part by part, and checks it before anything of it runs.

local Incoming = require "m2m.agent.update.incoming"
local Lock = require "m2m.loop.lock"
local Spool = require "m2m.agent.update.spool"
local packages = require "m2m.bundle.format"
local phrases = require "m2m.bundle.phrases"
local task = require "m2m.loop.task"
local text = require "m2m.base.text"

---@class m2m.InboxOptions
---@field key? m2m.TrustedKeys without one, every update is refused
---@field name? string that packages must have been signed with
---@field shelf m2m.Shelf
---@field on_ready fun(update: m2m.Update) must not wait

---@class m2m.Inbox
---@field private options m2m.InboxOptions
---@field private incoming m2m.Incoming
---@field private lock m2m.Lock so that parts are stored in the order in which they came
local Inbox = {}
Inbox.__index = Inbox

---@param state_directory string
---@param options m2m.InboxOptions
---@return m2m.Inbox
function Inbox.new(state_directory, options)
  local self = setmetatable({ options = options, lock = Lock.new() }, Inbox)
  self.incoming =
    Incoming.new(state_directory .. "/updates", options.shelf, function(front) return self:admit(front) end)
  return self
end

---@param value any
---@return boolean
local function is_id(value)
  return type(value) == "string" and value ~= "" and #value <= Spool.MAX_ID
end

---@param value any
---@return integer? count nil unless it is a whole number, 0 or more
local function to_count(value)
  return type(value) == "number" and value >= 0 and math.tointeger(value) or nil
end

---@param args table
---@return m2m.UpdatePart?
---@return string? message
---@return string? code
local function read_part(args)
  local size, offset, data = to_count(args.size), to_count(args.offset), args.data
  if not (is_id(args.id) and size and offset and type(data) == "string" and data ~= "") then
    return nil, "a part needs 'id' and 'data' as strings, and 'size' and 'offset' in bytes", "malformed"
  elseif size > packages.MAX_APPLICATION then
    return nil, ("the package is too large: %d bytes, and an application is at most 64 MiB"):format(size),
      "too_large"
  elseif offset > size - #data then
    return nil, "the part reaches past the end of its package", "malformed"
  end
  return { id = args.id, size = size, offset = offset, data = data }
end

---@private
---@return true?
---@return string? message
---@return string? code
function Inbox:check_open()
  if not self.options.key then return nil, "updates are off: this device has no public key", "off" end
  return self.options.shelf:admits()
end

---Refuses what can be refused by the header alone, so that the rest need not be sent.
---@private
---@param beginning string of a package
---@return true?
---@return string? message
---@return string? code
function Inbox:screen(beginning)
  local header, message, code = packages.read_header(beginning)
  if code == "truncated" then return true end
  local ours, wanted = nil, self.options.name
  if header then ours, message, code = packages.check_signer(header, self.options.key) end
  if not ours then return nil, message, code end
  if wanted and header.name ~= wanted then
    local named = header.name == "" and "has no name" or ("is for '%s'"):format(text.printable(header.name))
    return nil, ("the package %s, and this device takes only '%s'"):format(named, wanted), "name"
  end
  return self.options.shelf:admits(header.version)
end

---It may wait.
---@param args m2m.UpdatePart
---@return string? answer how many bytes of this package the device has, and perhaps which it wants next
---@return string? message
---@return string? code
function Inbox:part(args)
  local turn <close> = self.lock:queue()
  turn:wait()
  local allowed, message, code = self:check_open()
  local part
  if allowed then part, message, code = read_part(args) end
  if not part then return nil, message, code end
  if part.offset == 0 then allowed, message, code = self:screen(part.data) end
  if not allowed then return nil, message, code end
  return self.incoming:add(part)
end

---@private
---@param front string
---@return m2m.Update?
---@return string? message
---@return string? code
function Inbox:admit(front)
  local update, message, code = packages.open(front, self.options.key)
  local allowed
  if update then allowed, message, code = self:screen(front) end
  return allowed and update, message, code
end

---@private
---@param front string
---@return m2m.Update? update whose script is yet to be compiled
---@return string? message
---@return string? code
function Inbox:unpack(front)
  local incoming = self.incoming
  local update, message, code = self:admit(front)
  if not update then return incoming:refuse(message, code) end
  if not incoming.assembly then
    incoming:discard() -- to make room for the stored copy
    return update
  end
  message, code = select(2, incoming.assembly:finish())
  if code == "altered" then return incoming:refuse(message, code) end
  if message then return incoming:give_up(message, code) end
  update, message = require("m2m.agent.update.contents").open(incoming.folder, update.version)
  if not update then return incoming:refuse(message, "too_large") end
  return update
end

---Whatever the outcome, the parts are then gone.
---@private
---@param state m2m.SpoolState
---@return m2m.Update? update that is now on trial
---@return string? message
---@return string? code
function Inbox:stage(state)
  local incoming, assembly = self.incoming, self.incoming.assembly
  local front, message, code = incoming.spool:read(state, assembly and assembly.manifest.start)
  if not front then return incoming:give_up(message, code) end
  local update
  update, message, code = self:unpack(front)
  if not update then return nil, message, code end
  local problem = packages.find_problem(update.source, "version " .. update.version)
  if problem then return incoming:refuse("the script does not compile: " .. problem, "syntax") end
  update, message, code = self.options.shelf:stage(front, update.folder)
  if not update then return incoming:give_up(message, code) end
  incoming:discard()
  return update
end

---It may wait.
---@param args {id: string}
---@return string? outcome
---@return string? message
---@return string? code
function Inbox:install(args)
  local turn <close> = self.lock:queue()
  turn:wait()
  local allowed, message, code = self:check_open()
  if not allowed then return nil, message, code end
  if not is_id(args.id) then return nil, "install needs the 'id' that the parts had", "malformed" end
  local state = self.incoming.spool:find(args.id)
  if not state then return nil, "this device holds no part of that update", "not_found" end
  allowed, message, code = self.incoming:open(state)
  if not allowed then return nil, message, code end
  if state.held < state.size then
    return nil, ("the package is cut off: %d of %d bytes have come"):format(state.held, state.size),
      "truncated"
  end
  local update
  update, message, code = self:stage(state)
  if not update then return nil, message, code end
  message, code = select(2, task.ask("starting an update", self.options.on_ready, update))
  if not message then return phrases.ON_TRIAL:format(update.version) end
  -- A trial that never began would never end, and would keep every later update out.
  self.options.shelf:reject(message)
  return nil, message, code
end

return Inbox
