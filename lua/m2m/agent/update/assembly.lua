-- Puts an application's files together in a folder, from the parts that come and from the files that the
-- device has already. Nothing there is trusted until `finish` has checked each file against the manifest.

local clock = require "m2m.loop.clock"
local contents = require "m2m.agent.update.contents"
local files = require "m2m.state.files"
local folders = require "m2m.bundle.folder"
local text = require "m2m.base.text"
local timers = require "m2m.loop.timers"

---@class m2m.Assembly
---@field manifest m2m.Manifest
---@field private folder string
---@field private found table<string, {path: string, is_sealed: boolean}> on the device, by digest
---@field private wanted m2m.ManifestFile[] those that must travel, in order
---@field private cursor integer the first of those that is not whole
---@field private breathe fun()
local Assembly = {}
Assembly.__index = Assembly

local SLICE = 0.01 -- seconds of work, after which the script gets a turn
local MAX_RANGES = 8 -- so that an answer fits a small datagram

---@return fun() breathe
local function breather()
  local since = clock.now()
  return function()
    if clock.now() - since < SLICE then return end
    timers.sleep(0)
    since = clock.now()
  end
end

---@param folder string
---@param manifest m2m.Manifest
---@return m2m.Assembly
function Assembly.new(folder, manifest)
  return setmetatable({
    folder = folder, manifest = manifest, found = {}, wanted = {}, cursor = 1, breathe = breather(),
  }, Assembly)
end

---Finds what need not travel. Each such file is read, so a damaged one is sent again. It waits.
---@param installed table<string, m2m.Manifest> by folder
---@param base? string the folder that was named on the command line
function Assembly:survey(installed, base)
  local found, digests, sizes = self.found, {}, {}
  for _, file in ipairs(self.manifest.files) do digests[file.digest], sizes[file.size] = true, true end
  for folder, manifest in pairs(installed) do
    for _, file in ipairs(manifest.files) do
      local path = folder .. "/" .. file.path
      if digests[file.digest] and not found[file.digest] and contents.matches(path, file, self.breathe) then
        found[file.digest] = { path = path, is_sealed = true }
      end
    end
  end
  for _, file in ipairs(base and folders.list(base) or {}) do
    local path = base .. "/" .. file.path
    local digest = file.size > 0 and sizes[file.size] and contents.digest(path, self.breathe)
    if digest and not found[digest] then found[digest] = { path = path, is_sealed = false } end
  end
  for _, file in ipairs(self.manifest.files) do
    if file.offset and not found[file.digest] then table.insert(self.wanted, file) end
  end
end

---@param held integer never less than at the call before
---@return integer offset of the first byte from there on that must travel, or else the package's size
function Assembly:skip(held)
  local file = self.wanted[self.cursor]
  while file and file.offset + file.size <= held do
    self.cursor = self.cursor + 1
    file = self.wanted[self.cursor]
  end
  return file and math.max(file.offset, held) or self.manifest.size
end

---@param held integer as `skip` has returned it
---@return m2m.PackageRange[] ranges the next that must travel
function Assembly:ranges(held)
  local ranges = {}
  for i = self.cursor, #self.wanted do
    local file, last = self.wanted[i], ranges[#ranges]
    if last and last.stop == file.offset then
      last.stop = last.stop + file.size
    elseif #ranges < MAX_RANGES then
      ranges[#ranges + 1] = { start = math.max(file.offset, held), stop = file.offset + file.size }
    else
      break
    end
  end
  return ranges
end

---Stores what is new in a part, and syncs it. It may wait.
---@param held integer at least the part's offset
---@param part m2m.UpdatePart
---@return integer? held
---@return string? message
---@return string? code
function Assembly:write(held, part)
  held = self:skip(held)
  while held < part.offset + #part.data do
    local file = self.wanted[self.cursor]
    local path = self.folder .. "/" .. file.path
    local bytes = part.data:sub(held - part.offset + 1, file.offset + file.size - part.offset)
    local done, message, code
    if held == file.offset then
      done, message, code = contents.create(path, file, bytes)
    else
      done, message, code = files.write_at(path, held - file.offset, bytes)
    end
    if not done then return nil, message, code end
    held = self:skip(held + #bytes)
    self.breathe()
  end
  return held
end

---@private
---@param path string
---@param file m2m.ManifestFile
---@return true?
---@return string? message
---@return string? code
function Assembly:place(path, file)
  if contents.matches(path, file, self.breathe) then return true end
  local from, message, code = self.found[file.digest], nil, nil
  if file.size == 0 then
    message, code = select(2, contents.create(path, file, ""))
  elseif from and not (from.is_sealed and contents.link(from.path, path, file)) then
    message, code = select(2, contents.copy(from.path, path, file, self.breathe))
  end
  if message then return nil, message, code end
  if contents.matches(path, file, self.breathe) then return true end
  local name = text.printable(file.path)
  if from then return nil, ("this device's copy of '%s' has changed; try again"):format(name), "altered" end
  return nil, ("the package was altered after it was signed, in '%s'"):format(name), "altered"
end

---Adds the files that did not travel, checks them all, and syncs them. It waits.
---@return true?
---@return string? message
---@return string? code "altered", or one of the disk's
function Assembly:finish()
  local parents = { [self.folder] = true }
  for _, file in ipairs(self.manifest.files) do
    local path = self.folder .. "/" .. file.path
    local done, message, code = self:place(path, file)
    if done then done, message, code = contents.seal(path, file) end
    if not done then return nil, message, code end
    self.found[file.digest] = { path = path, is_sealed = true }
    for slash in file.path:gmatch "()/" do
      parents[self.folder .. "/" .. file.path:sub(1, slash - 1)] = true
    end
    self.breathe()
  end
  for parent in pairs(parents) do
    local done, message, code = files.sync_folder(parent)
    if not done then return nil, message, code end
    self.breathe()
  end
  return true
end

return Assembly
