-- A device's side of an application's update: what travels, what is refused, and what is left on its disk.

local Future = require "m2m.loop.future"
local Inbox = require "m2m.agent.update.receiver"
local Shelf = require "m2m.agent.update.installed"
local Transfer = require "m2m.bundle.transfer"
local check = require "m2m.base.check"
local crypto = require "m2m.sys.crypto"
local files = require "m2m.state.files"
local manifests = require "m2m.bundle.manifest"
local packages = require "m2m.bundle.format"
local support = require "spec.support"
local updates = require "spec.support.updates"
local uv = require "luv"

describe("an application's update", function()
  local BIG = updates.script(5000)
  local ONE = {
    ["main.lua"] = "return 1", ["lib/a.lua"] = "return 'a'", ["lib/deep/big"] = BIG, copy = BIG, empty = "",
    ["mäp 1.csv"] = "a,b\n",
  }
  local state, signer, shelf, inbox, ready, travelled

  local function start(base_folder)
    shelf, ready = assert(Shelf.open(state, signer.key, "base", base_folder)), nil
    inbox = Inbox.new(state, { key = signer.key, shelf = shelf, on_ready = function(update) ready = update end })
  end

  local function run(path, body)
    return inbox[path:match "%a+$"](inbox, body)
  end

  --- Sends as a server does. `travelled` then counts the bytes past the front. The link breaks after `parts`.
  local function send(package, part_size, parts)
    local server, outcome, front = { withdraw = function() end }, Future.new(), packages.front_size(package) or 0
    travelled, parts = 0, parts or math.huge
    function server.send(_, _, path, body)
      local answer = Future.new()
      parts = parts - 1
      if parts < 0 then return nil, "the link broke", "closed" end
      if body.data and body.offset >= front then travelled = travelled + #body.data end
      answer:resolve(run(path, body))
      return answer
    end
    Transfer.new(server, "dev", package, part_size or 700):start(function(...) outcome:resolve(...) end)
    return outcome:wait()
  end

  local function install(contents, version)
    assert.equal(("version %d is on trial"):format(version), assert(send(signer.sign_folder(contents, version))))
    assert.same(contents, updates.contents(ready.folder))
    assert(shelf:confirm())
  end

  local function stored()
    return (table.concat(files.list(state .. "/updates"), " "):gsub("%-%x%x%x+", ""))
  end

  before_each(function()
    updates.skip_syncs()
    state, signer = support.folder(), updates.signer()
    start()
  end)

  it("brings every file, equal ones once, and later only those that the device lacks", function()
    install(ONE, 1)
    assert.equal(#BIG + #"return 1return 'a'a,b\n", travelled)
    local first = ready.folder
    start()
    install({ ["main.lua"] = "return 2", ["lib/a.lua"] = ONE["lib/a.lua"], moved = BIG, new = "new" }, 2)
    assert.equal(#"return 2new", travelled)
    assert.equal(uv.fs_stat(first .. "/copy").ino, uv.fs_stat(ready.folder .. "/moved").ino)
    assert.same(ONE, updates.contents(first))
    install(ONE, 3)
    assert.equal(0, travelled)
  end)

  it("skips many files among many that travel", function()
    local before, after = { ["main.lua"] = "return" }, { ["main.lua"] = "return" }
    for i = 100, 159 do before[tostring(i)], after[tostring(i)] = "old " .. i, (i % 2 == 0 and "old " or "new ") .. i end
    install(before, 1)
    install(after, 2)
    assert.equal(30 * #"new 101", travelled)
  end)

  it("copies from the base folder, and where there are no hard links", function()
    local base = updates.folder { other = BIG }
    start(base)
    install(ONE, 1)
    assert.is_true(travelled < 100)
    assert.equal(1, uv.fs_stat(base .. "/other").nlink)
    updates.refuse_links()
    start()
    install(ONE, 2)
    assert.same({ 0, 1 }, { travelled, uv.fs_stat(ready.folder .. "/copy").nlink })
  end)

  it("takes files from a version that was rolled back, even if that same package comes again", function()
    local package = signer.sign_folder(ONE, 1)
    assert(send(package))
    shelf:reject "no"
    start()
    assert(send(package))
    assert.same({ 0, ONE }, { travelled, updates.contents(ready.folder) })
    shelf:reject "no"
    install(check.merge(ONE, { ["main.lua"] = "return 2" }), 2)
    assert.same({ #"return 2", "2 2.files floor-2 record" }, { travelled, stored() })
  end)

  it("removes a version that was rolled back once the disk is full", function()
    assert(send(signer.sign_folder(ONE, 1)))
    local make_room = updates.fill_disk(0)
    shelf:reject "no"
    make_room()
    assert.equal("record", stored())
    assert(send(signer.sign_folder(ONE, 1)))
    shelf:reject "no"
    updates.fill_disk(0)
    assert.matches("the disk is full", select(2, send(signer.sign_folder(ONE, 2))))
    assert.equal("record", stored())
  end)

  it("gives way when the base folder's copy of one of its files changes, and for no other file", function()
    local base = updates.folder { ["mäp 1.csv"] = "old", log = "" }
    start(base)
    install(ONE, 1)
    assert(send(signer.sign_folder(ONE, 2)))
    updates.folder({ log = "more", copy2 = "" }, base)
    start(base)
    assert.equal(1, shelf:status().installed)
    updates.folder({ ["mäp 1.csv"] = "new" }, base)
    start(base)
    assert.equal(0, shelf:status().installed)
  end)

  it("syncs each of its folders before the install, even one that holds only folders", function()
    local package = signer.sign_folder({ ["main.lua"] = "return", ["a/b/c"] = "c" }, 1)
    local commands = updates.commands(package, 9999)
    assert(run(commands[1].path, commands[1].body))
    local sync_folder, synced = files.sync_folder, {}
    files.sync_folder = function(path)
      synced[path:gsub("/$", ""):match "incoming%.files(.*)" or path] = true
      return sync_folder(path)
    end
    local installed = run(commands[2].path, commands[2].body)
    files.sync_folder = sync_folder
    assert.is_true(installed and synced[""] and synced["/a"] and synced["/a/b"])
  end)

  it("resumes after a restart, and takes parts of any size from a server that sends them all", function()
    local package = signer.sign_folder(ONE, 1)
    support.fails("closed", send(package, 1000, 4))
    start()
    assert(send(package, 1000) and shelf:confirm())
    assert.equal(#package - packages.front_size(package) - 3000, travelled)
    for version, part_size in pairs { [2] = 7, [3] = 9999 } do
      local contents = check.merge(ONE, { ["lib/a.lua"] = "return " .. version })
      for _, command in ipairs(updates.commands(signer.sign_folder(contents, version), part_size)) do
        assert(run(command.path, command.body))
      end
      assert.same(contents, updates.contents(ready.folder))
      shelf:reject "next"
    end
  end)

  it("outlasts any number of restarts, for as long as it gets further", function()
    local function interrupt(is_due)
      function inbox.part(_, args)
        if is_due(args) then return nil, "interrupted by a restart", "refused" end
        return Inbox.part(inbox, args)
      end
    end
    local package, seen, count = signer.sign_folder(ONE, 1), {}, 0
    interrupt(function() return true end)
    assert.matches("interrupted", support.fails("refused", send(package, 400)))
    interrupt(function(args)
      local is_next = args.offset == (inbox.incoming.spool:find(args.id) or {}).held and not seen[args.offset]
      if is_next then seen[args.offset], count = true, count + 1 end
      return is_next
    end)
    assert(send(package, 400))
    assert.is_true(count > 9)
  end)

  it("is installed again if a restart cut that short, unless its trial had begun", function()
    local function interrupt(before)
      function inbox.install(_, args)
        if before then Inbox.install(inbox, args) end
        start()
        return nil, "interrupted by a restart", "refused"
      end
    end
    interrupt(true)
    assert.equal("interrupted by a restart", support.fails("refused", send(signer.sign_folder(ONE, 1))))
    assert.equal("rolled_back", shelf:status().state)
    interrupt(false)
    install(ONE, 1)
  end)

  it("keeps two versions, and after the next install nothing of one that failed or of a transfer that was replaced", function()
    for version = 1, 3 do install(check.merge(ONE, { version = tostring(version) }), version) end
    assert(send(signer.sign_folder(ONE, 4)))
    shelf:reject "no"
    send(signer.sign_folder({ ["main.lua"] = BIG .. "\n" }, 5), 1000, 3)
    assert.matches("incoming.files", stored())
    assert(send(signer.sign("return", 5)))
    assert.equal("2 2.files 3 3.files 5 floor-3 record", stored())
  end)

  it("gives way to the one before if a file is damaged, and has that file sent again", function()
    install(ONE, 1)
    local two = check.merge(ONE, { data = "data" })
    install(two, 2)
    os.remove(ready.folder .. "/data")
    updates.write(ready.folder .. "/data", "dxta")
    install(two, 3)
    assert.equal(4, travelled)
    os.remove(ready.folder .. "/empty")
    start()
    assert.matches("its file 'empty' is damaged; version 2: .*its file 'data' is damaged", shelf:status().reason)
    assert.is_nil(shelf:good())
  end)

  it("is refused if any part of it is altered, or its main.lua does not compile", function()
    local package = signer.sign_folder(ONE, 1)
    for _, case in ipairs {
      { "altered", "altered.*in 'copy'", (package:gsub("0000009", "0000090")) }, { "altered", "altered", package .. "x" },
      { "altered", "altered", (package:gsub("lib/a", "lib/b")) }, { "truncated", "cut off", package:sub(1, -2) },
      { "foreign_key", "another key", updates.signer().sign_folder(ONE, 1) },
      { "syntax", "does not compile", signer.sign_folder({ ["main.lua"] = "end" }, 1) },
    } do
      assert.matches(case[2], support.fails(case[1], send(case[3])))
      assert.equal("", stored())
    end
    local huge = { id = "x", size = packages.MAX_APPLICATION + 1, offset = 0, data = package }
    assert.matches("at most 64 MiB", support.fails("too_large", inbox:part(huge)))
  end)

  it("is refused, though well signed, if a path could leave its folder or clashes", function()
    local function entry(path) return { path = path, size = 1, digest = crypto.digest("sha256", ";") } end
    for _, path in ipairs {
      "../x", "a/../../x", state .. "/x", "..", ".", "", "a//b", "a/", "./a", "a\0b", "a\\b", "main.lua", "main.lua/x",
    } do
      local front = packages.sign_manifest(manifests.encode { entry "main.lua", entry(path) }, signer.secret, 1)
      assert.matches("list of files is refused", support.fails("manifest", send(front .. ";")))
      assert.same({ { "updates" }, "" }, { files.list(state), stored() })
    end
  end)

  it("leaves nothing behind when the disk fills at any write", function()
    local package, allowed = signer.sign_folder(ONE, 1), -1
    repeat
      allowed = allowed + 1
      local make_room = updates.fill_disk(allowed)
      local _, message = send(package, 3000)
      make_room()
      if message then assert.same({ "cannot store the update: the disk is full", "" }, { message, stored() }) end
    until not message
    assert.is_true(allowed > 10)
    assert.same(ONE, updates.contents(ready.folder))
  end)

  it("is whole, old or new, whenever the agent is killed or the power is cut, and can be sent again", function()
    local versions = {
      { ["main.lua"] = "return 1", ["a/b/kept"] = "kept" },
      { ["main.lua"] = "return 2", ["a/b/kept"] = "kept", ["c/new"] = updates.script(400) },
    }
    local one, two = signer.sign_folder(versions[1], 1), signer.sign_folder(versions[2], 2)
    local installed = { [0] = 0, 1, 1, 1, 1, 2 } -- after each step
    local images = updates.crashes(function(path, reach)
      state = path
      start()
      reach(assert(send(one) and shelf:confirm()) and 1)
      reach(assert(send(two, 300)) and 2)
      reach(shelf:reject "no" or 3)
      reach(assert(send(two)) and 4)
      reach(assert(shelf:confirm()) and 5)
    end)
    assert.is_true(#images > 100)
    for _, image in ipairs(images) do
      state = image.path
      start()
      local version, good = shelf:status().installed, shelf:good()
      assert.is_true(version == installed[image.step] or version == installed[image.step + 1], image.step)
      assert.same(versions[version], good and updates.contents(good.folder))
      assert.not_matches("cannot be", shelf:status().reason or "")
      if version < 2 then
        assert(send(two) and shelf:confirm())
        assert.same(versions[2], updates.contents(shelf:good().folder))
      end
      assert.not_matches("incoming.files", stored())
    end
  end)
end)
