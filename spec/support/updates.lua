-- Keys, packages and unreliable disks, for the specs of script updates.

local files = require "m2m.state.files"
local folders = require "m2m.bundle.folder"
local keys = require "m2m.bundle.keys"
local pack = require "m2m.bundle.pack"
local packages = require "m2m.bundle.format"
local parts = require "m2m.bundle.parts"
local support = require "spec.support"
local uv = require "luv"

local updates = {}

--- A line for a script that has `m2m` and `uplink`, which keeps a record on its way to the server.
updates.CHATTER = 'm2m.every(0.02, function() uplink:push("tick", { at = m2m.now() }) uplink:flush(1) end)'

--- Writes files, given by path, into a folder, which is a new one by default. Returns the folder.
function updates.folder(contents, folder)
  folder = folder or support.folder()
  for path, bytes in pairs(contents) do
    assert(files.make_folder((folder .. "/" .. path):match "^(.*)/"))
    updates.write(folder .. "/" .. path, bytes)
  end
  return folder
end

--- Returns the files of a folder, by path.
function updates.contents(folder)
  local contents = {}
  for _, file in ipairs(folders.list(folder)) do contents[file.path] = updates.read(folder .. "/" .. file.path) end
  return contents
end

--- A new pair. `key` is the public half, and `sign(script, version, name)` gives a package. So does
--- `sign_folder(contents, version)`, from files by path. `secret` and `secret_file` are the private half.
function updates.signer()
  local private, public = keys.generate()
  local self = { key_file = support.file("k.pub", public) }
  self.secret_file = support.file("k.key", private)
  local secret = assert(keys.load_private_key(self.secret_file))
  self.secret = secret
  self.key = assert(keys.load_public_key(self.key_file))
  function self.sign(script, version, name) return packages.sign(script, secret, version, name) end
  function self.sign_folder(contents, version)
    local root, pieces = updates.folder(contents), {}
    local found = folders.list(root)
    assert(not pack.add_digests(root, found))
    assert(not pack.write(root, found, { key = secret, version = version }, function(bytes) pieces[#pieces + 1] = bytes end))
    return table.concat(pieces)
  end
  return self
end

--- A script of this many bytes, in which no two parts are alike.
function updates.script(size)
  local lines = {}
  for i = 1, size // 10 + 1 do lines[i] = ("--%07d\n"):format(i) end
  return table.concat(lines):sub(1, size - 2) .. "\n\n"
end

--- The commands that carry a package, and then its install.
function updates.commands(package, part_size)
  local id, commands = parts.id_of(package), {}
  for offset = 0, #package - 1, part_size do commands[#commands + 1] = parts.part(package, id, offset, part_size) end
  commands[#commands + 1] = parts.install(id)
  return commands
end

function updates.read(path)
  return assert(files.read(path, math.maxinteger))
end

function updates.write(path, bytes)
  assert(assert(io.open(path, "wb")):write(bytes)):close()
end

--- Gives a function that undoes the replacement, which the end of the test also does.
local function replace(name, make)
  local real = uv[name]
  local function restore() uv[name] = real end
  uv[name] = make(real)
  support.after_test(restore)
  return restore
end

--- Fails every write after the first `allowed`, until the result is called.
function updates.fill_disk(allowed)
  return replace("fs_write", function(write)
    return function(...)
      allowed = (allowed or 0) - 1
      if allowed < 0 then return nil, "ENOSPC: no space left on device", "ENOSPC" end
      return write(...)
    end
  end)
end

--- Until the test's end, nothing waits for the real disk.
function updates.skip_syncs()
  replace("fs_fsync", function() return function() return true end end)
end

--- Until the test's end, the file system has no hard links.
function updates.refuse_links()
  replace("fs_link", function() return function() return nil, "EPERM: operation not permitted", "EPERM" end end)
end

--- Runs `act`, and gives copies of its state directory as a kill or a power cut would have left it
--- after each change to a file. Each has `path`, and `step`: what `act` last passed to its argument.
function updates.crashes(act)
  local state, images, seen, step = support.folder(), {}, {}, 0
  local folder, synced_names, synced_bytes, pinned = state .. "/updates", {}, {}, {}
  -- An open file keeps its number from being used again.
  local function pin(path)
    local inode = uv.fs_stat(path).ino
    pinned[inode] = pinned[inode] or uv.fs_open(path, "r", 0)
    return inode
  end
  -- Gives the names in each folder, by its inode.
  local function names(path, found)
    path, found = path or folder, found or {}
    local entries = {}
    for _, name in ipairs(files.list(path)) do
      entries[name] = pin(path .. "/" .. name)
      if uv.fs_fstat(pinned[entries[name]]).type == "directory" then names(path .. "/" .. name, found) end
    end
    found[pin(path)] = entries
    return found
  end
  local function current(inode) return uv.fs_read(pinned[inode], 1 << 16, 0) end
  -- A folder's path ends in a slash.
  local function gather(image, prefix, entries, below, bytes_of)
    for name, inode in pairs(entries or {}) do
      local is_folder = uv.fs_fstat(pinned[inode]).type == "directory"
      image[prefix .. name .. (is_folder and "/" or "")] = is_folder and "" or bytes_of(inode)
      if is_folder then gather(image, prefix .. name .. "/", below[inode], below, bytes_of) end
    end
    return image
  end
  local function photograph(top, below, bytes_of)
    local image, key = gather({}, "", top[pin(folder)], below, bytes_of), { tostring(step) }
    for name, bytes in pairs(image) do key[#key + 1] = name .. bytes end
    table.sort(key)
    key = table.concat(key, "\0")
    if not seen[key] then seen[key], images[#images + 1] = true, { step = step, files = image } end
  end
  local function synced(inode) return synced_bytes[inode] or "" end
  -- A file may grow before its bytes are written.
  local function torn(inode) return synced(inode) .. ("\0"):rep(#current(inode) - #synced(inode)) end
  -- Or its first sector may be written before the rest.
  local function reordered(inode) return current(inode):sub(1, 512) .. torn(inode):sub(513) end
  local function photograph_all()
    if not uv.fs_stat(folder) then return end
    local now = names()
    photograph(synced_names, synced_names, synced)
    photograph(now, synced_names, synced)
    for _, bytes_of in ipairs { current, torn, reordered } do photograph(now, now, bytes_of) end
  end
  local restores = {}
  for i, name in ipairs { "fs_write", "fs_rename", "fs_unlink", "fs_fsync", "fs_link", "fs_rmdir" } do
    restores[i] = replace(name, function(real)
      return function(target, ...)
        local results, now = table.pack(real(target, ...)), uv.fs_stat(folder) and names() or {}
        local stat = name == "fs_fsync" and uv.fs_fstat(target)
        if stat and stat.type == "file" then synced_bytes[stat.ino] = current(stat.ino) end
        if stat and stat.type == "directory" then synced_names[stat.ino] = now[stat.ino] end
        photograph_all()
        return table.unpack(results, 1, results.n)
      end
    end)
  end
  act(state, function(reached)
    step = reached
    photograph_all()
  end)
  for _, restore in ipairs(restores) do restore() end
  for _, descriptor in pairs(pinned) do uv.fs_close(descriptor) end
  for i, image in ipairs(images) do
    image.path = ("%s/%d"):format(state, i)
    assert(uv.fs_mkdir(image.path, 448) and uv.fs_mkdir(image.path .. "/updates", 448))
    for _, name in ipairs(require("m2m.base.check").sorted_keys(image.files)) do
      local path = image.path .. "/updates/" .. name
      if name:find "/$" then assert(uv.fs_mkdir(path, 448)) else updates.write(path, image.files[name]) end
    end
  end
  return images
end

return updates
