-- The one package that a device is receiving. A script's gathers in the spool. So does an application's
-- front, and only once that has been admitted does any of its files reach the disk.

local Spool = require "m2m.agent.update.spool"
local files = require "m2m.state.files"
local packages = require "m2m.bundle.format"
local parts = require "m2m.bundle.parts"
local uv = require "luv"

---@alias m2m.UpdatePart {id: string, size: integer, offset: integer, data: string}

---@alias m2m.AdmitFront fun(front: string): m2m.Update?, string?, string?

---@class m2m.Incoming
---@field spool m2m.Spool
---@field folder string where an application's files gather
---@field assembly? m2m.Assembly of the transfer that is in the spool, once it has been opened
---@field private shelf m2m.Shelf
---@field private admit m2m.AdmitFront
local Incoming = {}
Incoming.__index = Incoming

---@param folder string of updates
---@param shelf m2m.Shelf
---@param admit m2m.AdmitFront
---@return m2m.Incoming
function Incoming.new(folder, shelf, admit)
  local spool = Spool.new(folder)
  return setmetatable({ spool = spool, folder = folder .. "/incoming.files", shelf = shelf, admit = admit },
    Incoming)
end

function Incoming:discard()
  self.spool:discard()
  self.assembly = nil
  if uv.fs_lstat(self.folder) then require("m2m.agent.update.contents").remove(self.folder) end
end

---Gives the space back, since the outbox needs some to say what happened.
---@param cause? string
---@param code? string
---@return nil
---@return string message
---@return string? code
function Incoming:give_up(cause, code)
  self:discard()
  if code ~= "disk_full" then return nil, "cannot store the update: " .. cause, code end
  self.shelf:free_space()
  return nil, "cannot store the update: the disk is full", code
end

---@param message? string
---@param code? string
---@return nil
---@return string? message
---@return string? code
function Incoming:refuse(message, code)
  self:discard()
  return nil, message, code
end

---@private
---@param state m2m.SpoolState
---@param fresh string that follows what is held
---@return integer? size of the front; nil for a script, or until that can be told
---@return string? problem if it is a script that is too large
function Incoming:measure(state, fresh)
  local header = packages.read_header((self.spool:read(state, packages.MAX_HEADER) or "") .. fresh)
  if header and header.is_application then
    if state.held + #fresh <= header.last then return nil end
    return packages.front_size((self.spool:read(state, header.last + 1) or "") .. fresh)
  end
  if state.size > packages.MAX_SIZE and state.held + #fresh >= packages.MAX_HEADER then
    return nil, ("the package is too large: %d bytes, and a script is at most 1 MiB"):format(state.size)
  end
end

---Sets `assembly`, if the spool has the whole front of an application. It may wait.
---@param state m2m.SpoolState its `held` is put right
---@return true?
---@return string? message
---@return string? code
function Incoming:open(state)
  local size = not self.assembly and self:measure(state, "")
  if not size or state.held < size then return true end
  local front, message, code = self.spool:read(state, size)
  if not front then return self:give_up(message, code) end
  local update, done
  update, message, code = self.admit(front)
  if update then done, message, code = packages.check_size(update.manifest, state.size) end
  if not (update and done) then return self:refuse(message, code) end
  if not uv.fs_stat(self.folder) then -- as after an install that was cut short
    done, message, code = self.spool:advance(state, size)
    if done then done, message, code = files.make_folder(self.folder) end
    if not done then return self:give_up(message, code) end
  end
  local assembly = require("m2m.agent.update.assembly").new(self.folder, update.manifest)
  assembly:survey(self.shelf:manifests(), self.shelf.base_folder)
  self.assembly = assembly
  return true
end

---@private
---@param state m2m.SpoolState
---@param part m2m.UpdatePart
---@return true?
---@return string? message
---@return string? code
function Incoming:add_to_spool(state, part)
  local fresh = part.data:sub(state.held - part.offset + 1)
  local front_size, problem = self:measure(state, fresh)
  if problem then return self:refuse(problem, "too_large") end
  if front_size then fresh = fresh:sub(1, front_size - state.held) end
  if fresh == "" then return true end
  local done, message, code = self.spool:append(state, fresh)
  if not done then return self:give_up(message, code) end
  return self:open(state)
end

---@private
---@param state m2m.SpoolState
---@param part m2m.UpdatePart
---@return string? answer
---@return string? message
---@return string? code
function Incoming:add_to_files(state, part)
  local assembly = self.assembly --[[@as m2m.Assembly]]
  local held, message, code = assembly:write(state.held, part)
  if held then message, code = select(2, self.spool:advance(state, held)) end
  if message then return self:give_up(message, code) end
  local has_news = part.offset < assembly.manifest.start or state.held ~= part.offset + #part.data
  return parts.answer(state.held, has_news and assembly:ranges(state.held) or {})
end

---It may wait.
---@param part m2m.UpdatePart
---@return string? answer
---@return string? message
---@return string? code
function Incoming:add(part)
  local found = self.spool:find(part.id)
  local state = found and found.size == part.size and found or { id = part.id, size = part.size, held = 0 }
  local message, code
  if state == found then message, code = select(2, self:open(state)) end
  if message then return nil, message, code end
  if part.offset > state.held then
    return nil, ("a part is missing: this one is at byte %d, and only %d bytes have come")
      :format(part.offset, state.held), "gap"
  end
  if state ~= found then
    self:discard()
    message, code = select(2, self.spool:begin(state))
    if message then return self:give_up(message, code) end
  end
  if not self.assembly then message, code = select(2, self:add_to_spool(state, part)) end
  if message then return nil, message, code end
  if self.assembly then return self:add_to_files(state, part) end
  return tostring(state.held)
end

return Incoming
