local Inbox = require "m2m.agent.update.receiver"
local Shelf = require "m2m.agent.update.installed"
local data = require "spec.support.data"
local files = require "m2m.state.files"
local support = require "spec.support"
local updates = require "spec.support.updates"

describe("the inbox of updates", function()
  local state, signer, shelf, inbox, ready

  local function start(options)
    options = options or { key = signer.key }
    shelf, ready = assert(Shelf.open(state, options.key, "base")), {}
    options.shelf, options.on_ready = shelf, options.on_ready or function(update) ready[#ready + 1] = update end
    inbox = Inbox.new(state, options)
  end

  local function run(command)
    return inbox[command.path:match "%a+$"](inbox, command.body)
  end

  --- Gives the outcome of the first command that fails, or else of the install.
  local function send(package, part_size)
    local result, message, code
    for _, command in ipairs(updates.commands(package, part_size or 100)) do
      result, message, code = run(command)
      if not result then break end
    end
    return result, message, code
  end

  before_each(function()
    state, signer = support.folder(), updates.signer()
    start()
  end)

  it("takes parts that repeat, overlap and span a restart, and hands over the script", function()
    local script = updates.script(1000)
    local package = signer.sign(script, 7)
    local commands = updates.commands(package, 300)
    assert.same({ "300", "600", "600" }, { run(commands[1]), run(commands[2]), run(commands[1]) })
    start()
    assert.equal("800", run(updates.commands(package, 400)[2]))
    assert.matches("800 of " .. #package, support.fails("truncated", run(commands[5])))
    assert.same({ "900", tostring(#package), "version 7 is on trial" }, { run(commands[3]), run(commands[4]), run(commands[5]) })
    assert.same({ { version = 7, source = script } }, ready)
    assert.equal(2, #files.list(state .. "/updates"))
  end)

  it("refuses each kind of bad package in its own words, and then takes a good one", function()
    assert(send(signer.sign("return", 5)) and shelf:confirm())
    start()
    local good = signer.sign(updates.script(300), 6)
    for _, case in ipairs {
      { "unsigned", "not signed", "print 'hello'" }, { "unsigned", "not signed", good:sub(1, 329) },
      { "altered", "altered", (good:gsub("0000009", "0000090")) }, { "altered", "altered", good .. "x" },
      { "altered", "altered", good:sub(1, 23) .. "\9" .. good:sub(25) },
      { "foreign_key", "another key", updates.signer().sign("return", 6) },
      { "truncated", "cut off", good:sub(1, 20) }, { "truncated", "cut off", good:sub(1, 200) },
      { "truncated", "cut off", good:sub(1, -2) }, { "format", "format 3", (good:gsub("^M2MUPDT\1", "M2MUPDT\3")) },
      { "syntax", "does not compile: version 6:2:", signer.sign("\nend", 6) },
      { "syntax", "bytecode", signer.sign(string.dump(load "return"), 6) },
      { "syntax", "bytecode", signer.sign("#!\n" .. string.dump(load "return"), 6) },
      { "old", "5 is not newer than 5", signer.sign("return", 5) }, { "old", "4 is not newer", signer.sign("return", 4) },
    } do
      -- With parts smaller than the header, nothing is refused early.
      for _, part_size in ipairs { 25, 1000 } do
        assert.matches(case[2], support.fails(case[1], send(case[3], part_size)))
      end
    end
    for _, excess in ipairs { 1, 1000 } do
      assert.matches("1 MiB", support.fails("too_large", send(signer.sign(updates.script((1 << 20) + excess), 6), 1 << 19)))
    end
    assert.same({ {}, "confirmed" }, { ready, shelf:status().state })
    assert.equal("version 6 is on trial", send(good))
  end)

  it("never stages a package with any change", function()
    math.randomseed(6)
    local package = signer.sign("return 'something'", 1, "name")
    for _ = 1, 150 do
      local changed = data.mutate(package)
      if changed ~= package and changed ~= "" then assert.is_nil((send(changed, 1000))) end
    end
    assert.same({}, ready)
  end)

  it("refuses a gap and malformed arguments, and keeps the transfer that it has", function()
    local commands = updates.commands(signer.sign(updates.script(150), 1), 100)
    support.fails("not_found", run(commands[4]))
    support.fails("gap", run(commands[2]))
    run(commands[1])
    assert.matches("byte 200, and only 100", support.fails("gap", run(commands[3])))
    for name, values in pairs {
      id = { false, 5, "", ("x"):rep(65) }, size = { false, "9", -1, 0 / 0, 2 }, data = { false, 1, "", {} },
      offset = { false, 0.5, math.maxinteger, math.huge },
    } do
      for _, value in ipairs(values) do
        local args = { id = "a", size = 9, offset = 0, data = "M2M" }
        args[name] = value or nil
        support.fails("malformed", inbox:part(args))
      end
    end
    support.fails("malformed", inbox:install {})
    support.fails("foreign_key", send(updates.signer().sign("return", 1)))
    assert(run(commands[2]) and run(commands[3]) and run(commands[4]))
  end)

  it("insists on its name, if it has one", function()
    start { key = signer.key, name = "boiler" }
    assert.matches("is for 'meter'.*only 'boiler'", support.fails("name", send(signer.sign("return", 1, "meter"))))
    assert.matches("has no name", support.fails("name", send(signer.sign("return", 1), 10)))
    assert(send(signer.sign("return", 1, "boiler")))
    start()
    assert(send(signer.sign("return", 1, "meter")))
  end)

  it("takes nothing without a key, or during a trial", function()
    start {}
    assert.matches("no public key", support.fails("off", send(signer.sign("return", 1))))
    assert.same({}, files.list(state))
    start()
    assert(send(signer.sign("return", 1)))
    assert.matches("try again", support.fails("busy", send(signer.sign("return", 2))))
    support.fails("busy", inbox:install { id = "x" })
    shelf:reject "no"
    assert(send(signer.sign("return", 2)))
  end)

  it("ends a trial that cannot be started", function()
    start { key = signer.key, on_ready = function() error("no room", 0) end }
    support.fails("failed", send(signer.sign("return", 1)))
    assert.same({ "rolled_back", "no room" }, { shelf:status().state, shelf:status().reason })
    assert.matches("no room", support.take_log())
  end)

  it("leaves nothing behind when the disk fills at any write", function()
    local package = signer.sign(updates.script(50), 1)
    for allowed = 0, 6 do
      local make_room = updates.fill_disk(allowed)
      assert.matches("the disk is full", support.fails("disk_full", send(package)))
      make_room()
      assert.same({ {}, {} }, { files.list(state .. "/updates"), ready })
    end
    assert(send(package))
  end)

  it("resumes from the last part that it answered, whenever it is killed or the power is cut", function()
    local package = signer.sign(updates.script(250), 1)
    local commands = updates.commands(package, 100)
    local images = updates.crashes(function(path, reach)
      state = path
      start()
      for i = 1, #commands - 1 do reach(run(commands[i]) and i) end
    end)
    assert.is_true(#images > 3 * #commands)
    for _, image in ipairs(images) do
      state = image.path
      start()
      for i = image.step + 1, #commands do assert(run(commands[i])) end
      assert.equal(updates.script(250), ready[1].source)
    end
  end)
end)
