-- Takes an update from a server, part by part, and checks it before anything of it runs.

local Spool = require "m2m.agent.update.spool"
local packages = require "m2m.bundle.format"
local phrases = require "m2m.bundle.phrases"
local task = require "m2m.loop.task"
local text = require "m2m.base.text"

---@class m2m.InboxOptions
---@field key? m2m.PublicKey without one, every update is refused
---@field name? string that packages must have been signed with
---@field shelf m2m.Shelf
---@field on_ready fun(update: m2m.Update) must not wait

---@class m2m.Inbox
---@field private options m2m.InboxOptions
---@field private spool m2m.Spool
local Inbox = {}
Inbox.__index = Inbox

---@param state_directory string
---@param options m2m.InboxOptions
---@return m2m.Inbox
function Inbox.new(state_directory, options)
  return setmetatable({ options = options, spool = Spool.new(state_directory .. "/updates") }, Inbox)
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
---@return {id: string, size: integer, offset: integer, data: string}? part
---@return string? message
---@return string? code
local function read_part(args)
  local size, offset, data = to_count(args.size), to_count(args.offset), args.data
  if not (is_id(args.id) and size and offset and type(data) == "string" and data ~= "") then
    return nil, "a part needs 'id' and 'data' as strings, and 'size' and 'offset' in bytes", "malformed"
  elseif size > packages.MAX_SIZE then
    return nil, ("the package is too large: %d bytes, and a script is at most 1 MiB"):format(size),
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

---Gives the space back, since the outbox needs some to say what happened.
---@private
---@param cause string
---@param code string
---@return nil
---@return string message
---@return string code
function Inbox:give_up(cause, code)
  self.spool:discard()
  if code == "disk_full" then return nil, "cannot store the update: the disk is full", code end
  return nil, "cannot store the update: " .. cause, code
end

---@private
---@param part {id: string, size: integer, offset: integer, data: string}
---@return string? held
---@return string? message
---@return string? code
function Inbox:store(part)
  local found = self.spool:find(part.id)
  local state = found and found.size == part.size and found or { id = part.id, size = part.size, held = 0 }
  if part.offset > state.held then
    return nil, ("a part is missing: this one is at byte %d, and only %d bytes have come")
      :format(part.offset, state.held), "gap"
  end
  local stored, message, code = true, nil, nil
  if state ~= found then stored, message, code = self.spool:begin(state) end
  local fresh = part.data:sub(state.held - part.offset + 1)
  if stored and fresh ~= "" then stored, message, code = self.spool:append(state, fresh) end
  if not stored then return self:give_up(message, code) end
  return tostring(state.held)
end

---It never waits, so parts are stored in the order in which they came.
---@param args {id: string, size: integer, offset: integer, data: string}
---@return string? held how many bytes of this package the device has, in decimal
---@return string? message
---@return string? code
function Inbox:part(args)
  local allowed, message, code = self:check_open()
  local part
  if allowed then part, message, code = read_part(args) end
  if not part then return nil, message, code end
  if part.offset == 0 then allowed, message, code = self:screen(part.data) end
  if not allowed then return nil, message, code end
  return self:store(part)
end

---@private
---@param package string
---@return true?
---@return string? message
---@return string? code
function Inbox:inspect(package)
  local update, message, code = packages.open(package, self.options.key)
  local allowed
  if update then allowed, message, code = self:screen(package) end
  if not allowed then return nil, message, code end
  local problem = packages.find_problem(update.source, "version " .. update.version)
  if problem then return nil, "the script does not compile: " .. problem, "syntax" end
  return true
end

---Whatever the outcome, the parts are then gone.
---@private
---@param state m2m.SpoolState
---@return m2m.Update? update that is now on trial
---@return string? message
---@return string? code
function Inbox:stage(state)
  local package, message, code = self.spool:read(state)
  if not package then return self:give_up(message, code) end
  self.spool:discard()
  local fit, update
  fit, message, code = self:inspect(package)
  if not fit then return nil, message, code end
  update, message, code = self.options.shelf:stage(package)
  if not update then return self:give_up(message, code) end
  return update
end

---@param args {id: string}
---@return string? outcome
---@return string? message
---@return string? code
function Inbox:install(args)
  local allowed, message, code = self:check_open()
  if not allowed then return nil, message, code end
  if not is_id(args.id) then return nil, "install needs the 'id' that the parts had", "malformed" end
  local state = self.spool:find(args.id)
  if not state then return nil, "this device holds no part of that update", "not_found" end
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
