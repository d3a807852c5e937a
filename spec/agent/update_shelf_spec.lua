local Shelf = require "m2m.agent.update.installed"
local files = require "m2m.state.files"
local process = require "spec.support.process"
local support = require "spec.support"
local updates = require "spec.support.updates"

describe("the shelf", function()
  local state, signer, shelf

  local function reopen(base, key)
    shelf = assert(Shelf.open(state, key == nil and signer.key or key or nil, base or "base"))
    return shelf
  end

  local function stage(version)
    return shelf:stage(signer.sign("return " .. version, version))
  end

  local function install(...)
    for _, version in ipairs { ... } do assert(stage(version) and shelf:confirm()) end
  end

  local function stored(version)
    for _, name in ipairs(files.list(state .. "/updates")) do
      if name:find("^" .. version .. "%-") then return state .. "/updates/" .. name end
    end
  end

  before_each(function()
    state, signer = support.folder() .. "/not/yet", updates.signer()
    reopen()
  end)

  it("writes nothing until there is an update", function()
    shelf:reject "x"
    shelf:demote "x"
    shelf:rebase "other"
    shelf:mark_reported()
    support.fails("not_found", shelf:confirm())
    assert.same({ installed = 0, version = 0, state = "none" }, shelf:status())
    assert.same({}, { shelf:good(), (shelf:unreported()) })
    assert.same({}, files.list(state:match "(.*)/not"))
  end)

  it("keeps a confirmed update, and offers its outcome until it is reported", function()
    assert.same({ version = 3, source = "return 3" }, stage(3))
    assert.same({ installed = 0, version = 3, state = "trial" }, shelf:status())
    assert.same({}, { shelf:good(), (shelf:unreported()) })
    shelf:mark_reported()
    assert(shelf:confirm())
    assert.same({ version = 3, source = "return 3" }, reopen():good())
    assert.same({ installed = 3, version = 3, state = "confirmed" }, shelf:unreported())
    shelf:mark_reported()
    assert.is_nil(reopen():unreported())
  end)

  it("rolls back a trial that is rejected or found at a start, and takes that version again", function()
    install(1)
    stage(2)
    assert.matches("try again", support.fails("busy", stage(3)))
    shelf:reject "line 1\n\nline 2"
    assert.same({ installed = 1, version = 2, state = "rolled_back", reason = "line 1\n\nline 2" }, reopen():unreported())
    assert(stage(2))
    assert.same({ installed = 1, version = 2, state = "rolled_back", reason = "the agent stopped during its trial" },
      reopen():unreported())
    assert.same({ 1 }, { shelf:good().version, stored(2) })
    support.fails("old", stage(1))
  end)

  it("cuts a long reason between characters", function()
    stage(1)
    shelf:reject("x" .. ("é"):rep(5000))
    assert.equal("x" .. ("é"):rep(255), reopen():status().reason)
  end)

  it("demotes to the update before, then to the base script, and keeps the floor", function()
    install(1, 2, 3)
    assert.is_nil(stored(1))
    shelf:demote "broken"
    assert.same({ installed = 2, version = 3, state = "rolled_back", reason = "broken" }, reopen():status())
    shelf:demote "too"
    assert.same({ installed = 0, version = 3, state = "rolled_back", reason = "broken; version 2: too" }, reopen():status())
    assert.is_nil(shelf:good())
    support.fails("old", stage(3))
  end)

  it("gives way to a new base script, at a start or a reload, and keeps the floor", function()
    install(1, 2)
    assert.is_nil(reopen "newer":good())
    assert.same({ installed = 0, version = 2, state = "rolled_back", reason = "the script on the device was replaced" },
      shelf:unreported())
    support.fails("old", stage(2))
    install(3)
    shelf:rebase "newer"
    assert.equal(3, shelf:good().version)
    stage(4)
    shelf:rebase "newest"
    assert.same({ "rolled_back" }, { shelf:status().state, (shelf:good()) })
    install(4)
    assert.equal(4, reopen "newest":good().version)
  end)

  it("falls back from a package that is damaged, swapped or missing, with or without a key", function()
    local version = 0
    for _, key in ipairs { signer.key, false } do
      for _, spoil in ipairs {
        function(path) updates.write(path, (updates.read(path):gsub("return", "retxrn"))) end,
        function(path) updates.write(path, signer.sign("return 1", 1)) end, os.remove,
      } do
        version = version + 2
        reopen()
        install(version - 1, version)
        spoil(stored(version))
        assert.matches("its stored package cannot be used", reopen("base", key):unreported().reason)
        assert.equal(version - 1, shelf:good().version)
      end
    end
  end)

  it("runs an installed update with no key, but takes none, and gives it up under another key", function()
    install(1)
    assert.equal(1, reopen("base", false):good().version)
    support.fails("off", stage(2))
    assert.is_nil(reopen("base", updates.signer().key):good())
    assert.matches("another key", shelf:status().reason)
  end)

  it("falls back from a damaged or missing record, says so, and still refuses an old version", function()
    for version, spoil in ipairs {
      function(bytes) return ("\0"):rep(#bytes) end, function(bytes) return bytes:sub(1, -9) end,
      function(bytes) return (bytes:gsub("floor 3", "floor 0")) end, function() end,
    } do
      install(version)
      local path = state .. "/updates/record"
      local bytes = spoil(updates.read(path))
      if bytes then updates.write(path, bytes) else os.remove(path) end
      assert.matches("the record of updates cannot be read", reopen():unreported().reason)
      assert.matches("warn.*cannot be read", support.take_log())
      assert.is_nil(shelf:good())
      support.fails("old", stage(version))
    end
  end)

  it("refuses a newer format, untouched", function()
    install(1)
    updates.write(state .. "/updates/record", "m2m updates 2\nanything")
    assert.matches("newer m2m", support.fails("format", Shelf.open(state, signer.key, "other")))
    assert.equal("m2m updates 2\nanything", updates.read(state .. "/updates/record"))
    assert.is_string(stored(1))
  end)

  it("rejects and demotes while nothing can be written, but neither stages nor confirms", function()
    install(1, 2)
    stage(3)
    local make_room = updates.fill_disk()
    support.fails("disk_full", shelf:confirm())
    assert.equal("trial", shelf:status().state)
    shelf:reject "bad"
    shelf:demote "worse"
    support.fails("disk_full", stage(4))
    assert.same({ installed = 1, version = 3, state = "rolled_back", reason = "bad; version 2: worse" }, shelf:unreported())
    assert.same({ 1, "rolled_back" }, { reopen():good().version, shelf:status().state })
    make_room()
    assert.equal(1, reopen():good().version)
    install(3)
  end)

  it("keeps the reason for a rejection on a real disk that is full", function()
    if process.start { "unshare", "--map-root-user", "--mount", "true" }:wait() ~= 0 then
      return pending "there are no mount namespaces here"
    end
    local script = support.file("full.lua", [[
      local disk, key_file, package = ...
      local key = require("m2m.bundle.keys").load_public_key(key_file)
      local function open() return require("m2m.agent.update.installed").open(disk, key, "") end
      local shelf = open()
      assert(shelf:stage(require("m2m.state.files").read(package, 9999)))
      os.execute("cat /dev/zero 2>&- >" .. disk .. "/filler")
      print((select(3, shelf:confirm())))
      shelf:reject "it crashed"
      print(open():status().reason)]])
    assert.same({ 0, "disk_full\nit crashed\n", "" }, { process.start {
      "unshare", "--map-root-user", "--mount", "sh", "-ec", 'mount -t tmpfs -o size=256k none "$1"; exec lua5.4 "$0" "$@"',
      script, support.folder(), signer.key_file, support.file("p", signer.sign("return 1", 1)),
    }:wait() })
  end)

  it("is as it was before or after each step, whenever the agent is killed or the power is cut", function()
    local steps = { -- what is done, then the good version and the floor that it leaves
      [0] = { nil, 0, 0 }, { stage, 0, 0, 1 }, { Shelf.confirm, 1, 1 }, { stage, 1, 1, 2 }, { Shelf.reject, 1, 1 },
      { stage, 1, 1, 2 }, { Shelf.confirm, 2, 2 }, { Shelf.mark_reported, 2, 2 }, { stage, 2, 2, 3 },
      { Shelf.confirm, 3, 3 }, { Shelf.demote, 2, 3 },
    }
    local images = updates.crashes(function(path, reach)
      state = path
      reopen()
      for i, step in ipairs(steps) do
        step[1](step[4] or shelf, "why")
        reach(i)
      end
    end)
    assert.is_true(#images > 3 * #steps)
    for _, image in ipairs(images) do
      state = image.path
      local good, status, floor = reopen():good(), shelf:status(), 0
      while not shelf:admits(floor + 1) do floor = floor + 1 end
      local function matches(step) return step and step[2] == status.installed and step[3] == floor end
      assert.is_true(matches(steps[image.step]) or matches(steps[image.step + 1]), image.step)
      assert.same(status.installed > 0 and { version = status.installed, source = "return " .. status.installed } or nil, good)
      assert.not_matches("cannot be", status.reason or "")
    end
  end)
end)
