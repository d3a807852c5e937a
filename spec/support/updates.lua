-- Keys, packages and unreliable disks, for the specs of script updates.

local files = require "m2m.state.files"
local keys = require "m2m.bundle.keys"
local packages = require "m2m.bundle.format"
local parts = require "m2m.bundle.parts"
local support = require "spec.support"
local uv = require "luv"

local updates = {}

--- A new pair. `key` is the public half, and `sign(script, version, name)` gives a package.
function updates.signer()
  local private, public = keys.generate()
  local self = { key_file = support.file("k.pub", public) }
  local secret = assert(keys.load_private_key(support.file("k.key", private)))
  self.key = assert(keys.load_public_key(self.key_file))
  function self.sign(script, version, name) return packages.sign(script, secret, version, name) end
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

--- Runs `act`, and gives copies of its state directory as a kill or a power cut would have left it
--- after each change to a file. Each has `path`, and `step`: what `act` last passed to its argument.
function updates.crashes(act)
  local state, images, seen, step = support.folder(), {}, {}, 0
  local folder, synced_names, synced_bytes, pinned = state .. "/updates", {}, {}, {}
  local function names()
    local inodes = {}
    for _, name in ipairs(files.list(folder)) do
      local inode = uv.fs_stat(folder .. "/" .. name).ino
      -- An open file keeps its number from being used again.
      inodes[name], pinned[inode] = inode, pinned[inode] or uv.fs_open(folder .. "/" .. name, "r", 0)
    end
    return inodes
  end
  local function current(inode) return uv.fs_read(pinned[inode], 1 << 16, 0) end
  local function photograph(inodes, bytes_of)
    local image, key = {}, { tostring(step) }
    for name, inode in pairs(inodes) do
      image[name] = bytes_of(inode)
      key[#key + 1] = name .. image[name]
    end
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
    photograph(synced_names, synced)
    for _, bytes_of in ipairs { current, torn, reordered } do photograph(names(), bytes_of) end
  end
  local restores = {}
  for i, name in ipairs { "fs_write", "fs_rename", "fs_unlink", "fs_fsync" } do
    restores[i] = replace(name, function(real)
      return function(target, ...)
        local results, inodes = table.pack(real(target, ...)), names()
        local stat = name == "fs_fsync" and uv.fs_fstat(target)
        if stat and stat.type == "file" then synced_bytes[stat.ino] = current(stat.ino) end
        if stat and stat.ino == uv.fs_stat(folder).ino then synced_names = inodes end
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
    for name, bytes in pairs(image.files) do updates.write(image.path .. "/updates/" .. name, bytes) end
  end
  return images
end

return updates
