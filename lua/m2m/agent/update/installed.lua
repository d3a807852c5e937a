-- Which script a device should run: its confirmed updates, and the one on trial. A package reaches
-- the disk before the record that names it, and the record is replaced in one step.

local Stored = require "m2m.agent.update.stored"
local files = require "m2m.state.files"
local log = require "m2m.base.log"
local records = require "m2m.agent.update.record"

---@class m2m.UpdateStatus
---@field installed integer the confirmed version that is in use; 0 for the base script
---@field version integer that `state` is about; 0 if there is none
---@field state m2m.UpdateState
---@field reason? string why it was rolled back

---@class m2m.Shelf
---@field base_folder? string if the base script is an application
---@field private folder string
---@field private key? m2m.TrustedKeys
---@field private base_source string
---@field private record m2m.ShelfRecord
---@field private stored m2m.StoredPackages
---@field private kept? {name: string, update: m2m.Update} the good one, once it has been read
local Shelf = {}
Shelf.__index = Shelf

local MAX_REASON = 512 -- so that a status fits a datagram

---@param name? string of a stored package
---@return integer version 0 for none
local function version_of(name)
  return name and tonumber(name:match "^%d+") or 0
end

---@param reason string
---@param size integer
---@return string reason cut between characters
local function shorten(reason, size)
  return #reason <= size and reason or (reason:sub(1, size + 1):gsub("[^\128-\191]?[\128-\191]*$", ""))
end

---Removes the files that the record does not name. The name of an empty one repeats the floor, so
---that damage to the record cannot let an old version in.
---@private
function Shelf:tidy()
  local record = self.record
  local mark = "floor-" .. record.floor
  if record.floor > 0 then files.create(self.folder .. "/" .. mark, "", files.OWNER_ONLY) end
  local has_mark = files.read(self.folder .. "/" .. mark, 0)
  for _, name in ipairs(files.list(self.folder)) do
    if has_mark and name ~= mark and name:find "^floor%-%d+$" then
      files.remove(self.folder .. "/" .. name)
    end
  end
  self.stored:keep_only(record.trial, record.good, record.previous, record.rejected)
end

---@private
---@param record m2m.ShelfRecord
---@return true?
---@return string? message
---@return string? code
function Shelf:save(record)
  return files.replace(self.folder .. "/record", records.encode(record))
end

---Makes a change only if it can be stored.
---@private
---@param record m2m.ShelfRecord
---@return true?
---@return string? message
---@return string? code
function Shelf:commit(record)
  local saved, message, code = self:save(record)
  if saved then self.record = record end
  self:tidy()
  return saved, message, code
end

---Stores a change that holds whether or not it can be stored. Removing what was given up takes no
---space, makes some, and keeps it from running again even if the record stays as it was.
---@private
function Shelf:persist()
  local saved, problem = self:save(self.record)
  if not saved then self.record.rejected = nil end
  self:tidy()
  if not saved then saved, problem = self:save(self.record) end
  if not saved then log.warn("cannot store the record of updates: %s", problem) end
end

---A setback that the server has not heard of keeps its place, and this one is added to it. One that
---comes during a trial waits for the trial's outcome.
---@private
---@param version integer
---@param reason string
function Shelf:note_setback(version, reason)
  local record = self.record
  -- An installed folder's path would leave no room for the error.
  reason = reason:gsub("%f[^%s\0]%S*%x%.files/", "")
  if not (record.trial or record.reason and not record.reported) then
    record.version, record.reason = version, nil
  end
  if version ~= record.version then reason = ("version %d: %s"):format(version, reason) end
  if record.reason then reason = ("%s; %s"):format(shorten(record.reason, MAX_REASON // 2), reason) end
  record.reason, record.reported = shorten(reason, MAX_REASON), false
  record.state = record.trial and "trial" or "rolled_back"
  self:persist()
end

---@private
---@return integer floor 0 if there is no mark of one
function Shelf:marked_floor()
  local floor = 0
  for _, name in ipairs(files.list(self.folder)) do
    floor = math.max(floor, tonumber(name:match "^floor%-(%d+)$" or "0"))
  end
  return floor
end

---@private
---@return true?
---@return string? message
---@return string? code
function Shelf:read_record()
  local path, record = self.folder .. "/record", nil
  local bytes, problem, code = files.read(path, records.MAX_SIZE)
  if bytes then record, problem, code = records.decode(bytes) end
  if code == "format" then return nil, ("%s: %s"):format(path, problem), code end
  self.record = record or records.blank()
  if record then return true end
  self.record.floor = self:marked_floor()
  if code == "not_found" and self.record.floor == 0 then return true end
  local reason = ("the record of updates cannot be read: %s"):format(problem)
  log.warn("%s; going back to the script on the device", reason)
  self:note_setback(self.record.floor, reason)
  return true
end

---@param state_directory string
---@param key? m2m.TrustedKeys without one, an installed update still runs, but none is taken
---@param base_source string the identity of the script that was named on the command line
---@param base_folder? string if that is an application
---@return m2m.Shelf?
---@return string? message
---@return string? code "format" if a newer m2m has used the directory
function Shelf.open(state_directory, key, base_source, base_folder)
  local folder = state_directory .. "/updates"
  local self = setmetatable({ folder = folder, key = key, stored = Stored.new(folder, key) }, Shelf)
  local read, message, code = self:read_record()
  if not read then return nil, message, code end
  self:reject "the agent stopped during its trial"
  self:rebase(base_source, base_folder)
  self:good()
  self:tidy()
  return self
end

---Only the files that the update has too count, since any other may be one that a script writes.
---@param base_folder? string
---@return boolean whether a map or another such file has changed there since the update was confirmed
function Shelf:is_overridden_in(base_folder)
  local copies = self.record.copies and self.stored:digest_copies(self.record.good, base_folder)
  return copies ~= nil and copies ~= self.record.copies and copies ~= self.record.failed
end

---The base script has failed to load with its files as they are, so a restart must not prefer it.
function Shelf:note_bad_base()
  if not self:is_overridden_in(self.base_folder) then return end
  self.record.failed = self.stored:digest_copies(self.record.good, self.base_folder)
  self:persist()
end

---A base script that has changed is newer than any update, so they are given up. The floor stays.
---@param base_source string
---@param base_folder? string
function Shelf:rebase(base_source, base_folder)
  self.base_source, self.base_folder = base_source, base_folder
  local record = self.record
  if not (record.good or record.trial) then return end
  if record.base == records.digest(base_source) and not self:is_overridden_in(base_folder) then return end
  local version = version_of(record.trial or record.good)
  record.trial, record.good, record.previous, record.copies = nil, nil, nil, nil
  log.info("the script on the device has changed, and takes the place of version %d", version)
  self:note_setback(version, "the script on the device was replaced")
end

---@return table<string, m2m.Manifest> manifests of the stored applications, by their folders
function Shelf:manifests()
  local manifests = {}
  for _, name in pairs { self.record.good, self.record.previous, self.record.rejected } do
    local update = self.stored:read(name)
    manifests[self.stored:folder_of(name)] = update and update.manifest
  end
  return manifests
end

---It is read only once, since an update that fails may have left no descriptor to read it with.
---@return m2m.Update? update the last that was confirmed and is intact; nil for the base script
function Shelf:good()
  while self.record.good do
    local name = self.record.good
    if self.kept and self.kept.name == name then return self.kept.update end
    local update, problem = self.stored:fetch(name)
    self.kept = update and { name = name, update = update }
    if update then return update end
    log.warn("the stored package of version %d is given up: %s", version_of(name), problem)
    self:demote("its stored package cannot be used: " .. problem)
  end
end

---@return m2m.Update? update that `demote` would go back to
function Shelf:previous()
  return self.record.previous and self.stored:fetch(self.record.previous) or nil
end

---@param version? integer without one, it tells whether any could be staged now
---@return true?
---@return string? message
---@return string? code "off", "busy" or "old"
function Shelf:admits(version)
  local record = self.record
  if not self.key then return nil, "updates are off: this device has no public key", "off" end
  if record.trial then
    local on_trial = require("m2m.bundle.phrases").ON_TRIAL:format(record.version)
    return nil, on_trial .. "; try again once that has ended", "busy"
  end
  if not version or version > record.floor then return true end
  return nil, ("version %d is not newer than %d, the highest that this device has installed")
    :format(version, record.floor), "old"
end

---Verifies and stores an update, and marks it as on trial.
---@param package string or an application's front
---@param assembled? string the folder of that application's files, checked and synced
---@return m2m.Update?
---@return string? message
---@return string? code
function Shelf:stage(package, assembled)
  local update, message, code = require("m2m.bundle.format").open(package, self.key)
  if not update then return nil, message, code end
  self:good() -- to go back to
  local name, old, done = ("%d-%s"):format(update.version, records.digest(package)), self.record
  done, message, code = self:admits(update.version)
  if not done then return nil, message, code end
  done, message, code = self.stored:add(name, package, assembled)
  if done and assembled then update, message = self.stored:fetch(name) end
  if not (done and update) then
    self:tidy()
    return nil, message, code or "storage"
  end
  done, message, code = self:commit {
    floor = old.floor, version = update.version, state = "trial", reported = false,
    base = records.digest(self.base_source), trial = name, good = old.good, previous = old.previous,
    copies = old.copies, failed = old.failed,
  }
  return done and update, message, code
end

---If this cannot be stored, the update stays on trial.
---@return true?
---@return string? message
---@return string? code
function Shelf:confirm()
  local old = self.record
  if not old.trial then return nil, "no update is on trial", "not_found" end
  return self:commit {
    floor = old.version, version = old.version, state = "confirmed", reported = false,
    base = old.base, good = old.trial, previous = old.good,
    copies = self.stored:digest_copies(old.trial, self.base_folder),
  }
end

---Gives up the update that is on trial, if there is one. It cannot fail.
---@param reason string
function Shelf:reject(reason)
  local record, name = self.record, self.record.trial
  if not name then return end
  record.trial, record.rejected = nil, self.stored:is_worth_keeping(name) and name or nil
  self:note_setback(record.version, reason)
end

---Removes the files that were kept from a failed trial.
function Shelf:free_space()
  self.record.rejected = nil
  self:tidy()
end

---Gives up the confirmed update, if there is one, for the one before it. It cannot fail.
---@param reason string
function Shelf:demote(reason)
  local record, name = self.record, self.record.good
  if not name then return end
  record.good, record.previous = record.previous, nil
  record.copies = self.stored:digest_copies(record.good, self.base_folder)
  self:note_setback(version_of(name), reason)
end

---@return m2m.UpdateStatus
function Shelf:status()
  local record = self.record
  return {
    installed = version_of(record.good), version = record.version, state = record.state,
    reason = not record.trial and record.reason or nil,
  }
end

---@return m2m.UpdateStatus? status if it is an outcome that the server has not been given
function Shelf:unreported()
  return not (self.record.reported or self.record.trial) and self:status() or nil
end

---If this cannot be stored, the outcome is reported again after a restart.
function Shelf:mark_reported()
  if not self:unreported() then return end
  self.record.reported = true
  self:persist()
end

return Shelf
