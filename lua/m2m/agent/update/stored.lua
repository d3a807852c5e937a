-- The packages that a device has stored, each under its name. An application is its package's front, and a
-- folder whose name has ".files" added.

local files = require "m2m.state.files"
local records = require "m2m.agent.update.record"
local uv = require "luv"

---@class m2m.StoredPackages
---@field private folder string
---@field private key? m2m.TrustedKeys
---@field private verified table<string, true?> the applications whose files have been checked
local Stored = {}
Stored.__index = Stored

local AMPLE_ROOM = 64 << 20

---@return table contents loaded only on a device that has had an application
local function contents()
  return (require "m2m.agent.update.contents")
end

---@param folder string
---@param key? m2m.TrustedKeys
---@return m2m.StoredPackages
function Stored.new(folder, key)
  return setmetatable({ folder = folder, key = key, verified = {} }, Stored)
end

---@param name string
---@return string
function Stored:folder_of(name)
  return ("%s/%s.files"):format(self.folder, name)
end

---@param name string
---@return m2m.Update? update without an application's files
---@return string? problem
function Stored:read(name)
  local packages = require "m2m.bundle.format" -- loaded only on a device that has had an update
  local package, problem = files.read(self.folder .. "/" .. name, packages.MAX_FRONT)
  if not package then return nil, problem end
  if records.digest(package) ~= name:match "%x+$" then return nil, "it is damaged" end
  local update, refusal = packages.open(package, self.key)
  return update, refusal
end

---@param name string
---@return m2m.Update? update that is whole
---@return string? problem
function Stored:fetch(name)
  local update, problem = self:read(name)
  if not (update and update.manifest) then return update, problem end
  if not self.verified[name] then problem = contents().find_damage(self:folder_of(name), update.manifest) end
  if problem then return nil, problem end
  self.verified[name] = true
  return contents().open(self:folder_of(name), update.version)
end

---It reads nothing, since a trial may have failed for lack of memory or descriptors.
---@param name string
---@return boolean whether it is an application, and the disk has room to spare
function Stored:is_worth_keeping(name)
  local disk = uv.fs_statfs(self:folder_of(name))
  if not disk then return false end
  return disk.bavail >= disk.blocks / 2 or disk.bavail * 1.0 * disk.bsize >= AMPLE_ROOM
end

---@param name? string
---@param folder? string the base script's
---@return string? digest of that folder's own copies of an application's files
function Stored:digest_copies(name, folder)
  local manifest = name and folder and (self:read(name) or {}).manifest
  return manifest and records.digest(contents().summarise(folder --[[@as string]], manifest))
end

---All of it is on the disk when this returns.
---@param name string
---@param package string or an application's front
---@param assembled? string the folder of that application's files, checked and synced
---@return true?
---@return string? message
---@return string? code
function Stored:add(name, package, assembled)
  local done, message, code = files.make_folder(self.folder)
  if done then done, message, code = files.replace(self.folder .. "/" .. name, package) end
  if not (done and assembled) then return done, message, code end
  contents().remove(self:folder_of(name)) -- left by a trial of this very package
  local moved, cause = uv.fs_rename(assembled, self:folder_of(name))
  if not moved then return nil, cause, "storage" end
  self.verified[name] = true
  return files.sync_folder(self.folder)
end

---Removes all the others, and the files of a transfer that is gone.
---@param ... string|nil names
function Stored:keep_only(...)
  local is_kept = { incoming = uv.fs_stat(self.folder .. "/incoming") ~= nil }
  for _, name in pairs { ... } do is_kept[name] = true end
  for _, name in ipairs(files.list(self.folder)) do
    local stem, path = name:gsub("%.files$", ""), self.folder .. "/" .. name
    if (name:find "^%d+%-%x+" or name == "incoming.files") and not is_kept[stem] then
      if stem == name then files.remove(path) else contents().remove(path) end
    end
  end
end

return Stored
