-- A folder with main.lua, under `m2m run` and `m2m check`, and the gates of an update's trial.

local Agent = require "spec.support.agent"
local Owner = require "m2m.loop.owner"
local check = require "m2m.base.check"
local collector = require "spec.support.collector"
local files = require "m2m.state.files"
local m2m = require "m2m"
local process = require "spec.support.process"
local support = require "spec.support"
local updates = require "spec.support.updates"
local uv = require "luv"

local function start(path, ...)
  return setmetatable({ script = path, state = support.folder(), arguments = { ... } }, Agent):run()
end

describe("an application", function()
  it("finds its modules, exchange list, shortcut map and other files from any directory", function()
    local parent = updates.folder {
      ["pump/main.lua"] = Agent.MODULES .. [[
        local tree = m2m.tree { level = 1 }
        local server = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "level" } }))
        assert(marathon.mirror(tree, assert(marathon.connect(server.address)), { path = "far", exchange = "maps/list.csv" }))
        assert(m3da.listen("tcp://127.0.0.1:0", { shortcuts = "maps/short.map" }))
        print((require "lib.a"), io.open(m2m.locate "note"):read "a", m2m.locate "/x", arg[0]:match "pump/.*", ...)
        m2m.stop()]],
      ["pump/lib/a/init.lua"] = "return 'a'", ["pump/note"] = "note", ["pump/maps/list.csv"] = "index,name\n100,level\n",
      ["pump/maps/short.map"] = "version 1\nmessage.keys\n{\n0 level\n}",
    }
    local line, env = "a\tnote\t/x\tpump/main.lua\tgo\n", { M2M_STATE = false, XDG_STATE_HOME = support.folder() }
    assert.same({ 0, line, "" }, { process.start { process.M2M, "run", "pump/", "--", "go", cwd = parent, env = env }:wait() })
    assert.same({ 0, line, "" }, { process.start { process.M2M, "run", ".", "go", cwd = parent .. "/pump", env = env }:wait() })
    assert.same({ "pump" }, files.list(env.XDG_STATE_HOME .. "/m2m"))
    local status, out, err = process.m2m("check", parent .. "/pump", "--csv", "--", "go"):wait()
    assert.same({ 0, line, "100,level" }, { status, err, out:match "100,level" })
    assert.same({ 1, "", ("m2m: %s is a folder with no main.lua\n"):format(parent) }, { process.m2m("run", parent):wait() })
  end)

  it("finds its modules whatever its folder is called, and through a link to a folder elsewhere", function()
    local parent = updates.folder {
      ["a?b;c%/main.lua"] = "print((require 'own'), (require 'lib.far'))", ["a?b;c%/own.lua"] = "return 1",
      ["common/far.lua"] = "return 2",
    }
    assert(uv.fs_symlink("../common", parent .. "/a?b;c%/lib"))
    assert.same({ 0, "1\t2\n", "" }, { start(parent .. "/a?b;c%").process:wait() })
  end)

  it("loads its modules afresh at a reload, and keeps the old ones if that fails, even through a restart", function()
    local folder = updates.folder {
      ["main.lua"] = "early = require 'early' require('m2m').every(9, print) print 'up'",
      ["early.lua"] = "return 1", ["late.lua"] = "return 1",
    }
    local agent = start(folder)
    agent:await("out", "up")
    updates.folder({ ["early.lua"] = "return 2", ["late.lua"] = "return 2" }, folder)
    assert.equal(0, agent:reload())
    updates.folder({ ["early.lua"] = "error 'boom'" }, folder)
    os.remove(folder .. "/late.lua")
    assert.matches("early.lua:1: boom", select(2, agent:reload()))
    assert.equal("2\t2", agent:evaluate "early, (require 'late')")
    agent.process:stop "sigkill"
    agent:run():await("out", "up")
    assert.equal("2\t2", agent:evaluate "early, (require 'late')")
  end)

  it("is closed to @sys.files, also after its link has moved to another folder", function()
    local main = "tree = require('m2m').tree() require('m2m').every(9, print) print 'up'"
    local parent = updates.folder { ["one/main.lua"] = main, ["two/main.lua"] = main, ["two/secret"] = "x" }
    assert(uv.fs_symlink("one", parent .. "/current"))
    local agent = start(parent .. "/current", "--share", parent)
    agent:await("out", "up")
    assert(uv.fs_unlink(parent .. "/current") and uv.fs_symlink("two", parent .. "/current"))
    assert.equal(0, agent:reload())
    for _, path in ipairs { "one/main.lua", "two/secret" } do
      assert.matches("agent's own", agent:evaluate(("tree:call('@sys.files.read', { path = '%s/%s' })"):format(parent, path)))
    end
  end)
end)

describe("m2m run NAME.lua", function()
  it("runs the folder NAME if there is no such script, as the systemd unit needs", function()
    local parent = updates.folder { ["pump/main.lua"] = "print 'folder'" }
    assert.same({ 0, "folder\n", "" }, { start(parent .. "/pump.lua").process:wait() })
    updates.folder({ ["pump.lua"] = "print 'script'" }, parent)
    assert.same({ 0, "script\n", "" }, { start(parent .. "/pump.lua").process:wait() })
    assert.matches("valve.lua", select(3, start(parent .. "/valve.lua").process:wait()))
  end)
end)

describe("m2m.health", function()
  it("shows in @sys.healthy, which is true while every check passes", function()
    local tree, is_well = m2m.tree(), true
    assert.is_true(tree:get "@sys.healthy")
    m2m.health(function() return true end)
    m2m.health(function() return is_well end)
    assert.is_true(tree:get "@sys.healthy")
    is_well = false
    assert.is_false(tree:get "@sys.healthy")
    support.raises("m2m.health", function() m2m.health(true) end)
  end)

  it("counts only for the trees of its own script", function()
    local sick, well = Owner.new(), Owner.new()
    local trees = { sick:call(m2m.tree), well:call(m2m.tree) }
    sick:call(m2m.health, function() return false end)
    assert.same({ false, true }, { trees[1]:get "@sys.healthy", (trees[2]:get "@sys.healthy") })
  end)
end)

describe("the trial of an update", function()
  local server, signer, heard

  local function application(more)
    return check.merge({
      ["main.lua"] = Agent.MODULES .. ([[
        local tree = m2m.tree {
          which = { command = function() return (require "logic") .. io.open(m2m.locate "data"):read "a" end },
          double = { command = function(args) return args.n * 2 end },
        }
        local uplink = assert(m3da.uplink(tree, { id = "dev", server = %q, password = "secret" })) %s
        require "extra"]]):format(server.address, updates.CHATTER),
      ["logic.lua"] = "return 'bug'", data = "!", ["extra.lua"] = "",
    }, more)
  end

  local function outcome()
    return support.eventually(function()
      while server.messages[heard + 1] do
        heard = heard + 1
        if server.messages[heard].path == "@sys.update" then return server.messages[heard].body end
      end
    end, 20)
  end

  local function try(contents, version, by)
    assert(server:update("dev", (by or signer).sign_folder(contents, version)):wait(20))
    local status = outcome()
    return status.reason or status.state
  end

  local function ask(path, body)
    return server:send("dev", path, body):wait(20)
  end

  before_each(function()
    server, signer, heard = collector(nil, { credentials = { dev = "secret" } }), updates.signer(), 0
  end)

  it("brings a fix in a module, takes no module from the base script, and rolls all files back", function()
    local folder = updates.folder(application())
    local agent = start(folder .. "/main.lua", "--update-key", signer.key_file, "--trial", "0.2")
    assert.equal("confirmed", try(application { ["logic.lua"] = "return 'fixed'" }, 1))
    assert.equal("fixed!", ask "which")
    local lacking = application { ["logic.lua"] = "return 'worse'", data = "?" }
    lacking["extra.lua"] = nil
    assert.matches("module 'extra' not found", try(lacking, 2))
    assert.matches("^extra.lua:1: boom", try(application { ["extra.lua"] = "error 'boom'", data = "?" }, 2))
    assert.equal("fixed!", ask "which")
    agent.process:stop "sigkill"
    agent:run()
    assert.equal("fixed!", ask "which")
  end)

  it("is signed with any of the device's keys, and gives way when a module of the base folder changes", function()
    local second, third, folder = updates.signer(), updates.signer(), updates.folder(application())
    local both = support.file("both.pub", updates.read(signer.key_file) .. updates.read(second.key_file))
    local agent = start(folder, "--update-key", both, "--update-key", third.key_file, "--trial", "0.2")
    for version, by in ipairs { second, third } do assert.equal("confirmed", try(application { data = "+" }, version, by)) end
    updates.folder({ log = "written by the application" }, folder)
    assert.same({ 0, "bug+" }, { agent:reload(), (ask "which") })
    updates.folder({ ["logic.lua"] = "return 'local'" }, folder)
    assert.same({ 0, "local!" }, { agent:reload(), (ask "which") })
    assert.matches("was replaced", outcome().reason)
  end)

  it("gives way when a map of the base folder changes, unless the base then fails to load", function()
    local folder = updates.folder(application { ["extra.lua"] = "assert(io.open(require('m2m').locate 'data'):read() ~= 'bad')" })
    local agent = start(folder, "--update-key", signer.key_file, "--trial", "0.1")
    assert.equal("confirmed", try(application { data = "+" }, 1))
    updates.folder({ data = "bad" }, folder)
    assert.equal(1, agent:reload())
    agent.process:stop "sigkill"
    agent:run()
    assert.equal("bug+", ask "which")
    updates.folder({ data = "?" }, folder)
    assert.same({ 0, "bug?" }, { agent:reload(), (ask "which") })
    assert.matches("was replaced", outcome().reason)
  end)

  local function checking(body)
    return application { ["extra.lua"] = "local m2m = require 'm2m' m2m.health(" .. body .. ")" }
  end

  it("fails if its health comes and goes, and the log says what it waited for", function()
    local agent = start(updates.folder(application()), "--update-key", signer.key_file, "--trial", "0.1")
    local flapping = checking "function() calls = (calls or 0) + 1 return calls % 2 == 0, 'it flaps' end"
    assert.equal("it is not healthy: it flaps", try(flapping, 1))
    agent:await("err", "the trial goes on: it is not healthy: it flaps")
  end)

  it("waits for the update's own health check, and fails with its reason", function()
    start(updates.folder(checking "function() return false end"), "--update-key", signer.key_file, "--trial", "0.1")
    assert.equal("it is not healthy: no drive", try(checking "function() return false, 'no drive' end", 1))
    assert.matches("its check did not return", try(checking "function() m2m.sleep(99) end", 1))
    assert.matches("a health check failed: .*boom", try(checking "function() error 'boom' end", 1))
    assert.equal("confirmed", try(checking "function() tries = (tries or 0) + 1 return tries > 3 end", 1))
    local early = checking "function() tries = (tries or 0) + 1 return assert(tries > 1) end"
    early["main.lua"] = early["main.lua"] .. " tree:get '@sys.healthy'"
    assert.equal("confirmed", try(early, 2))
  end)

  it("survives a command whose argument makes its handler fail", function()
    start(updates.folder(application()), "--update-key", signer.key_file, "--trial", "0.5")
    local gated = application { ["extra.lua"] = "require('m2m').health(function() return package.loaded.logic end)" }
    assert(server:update("dev", signer.sign_folder(gated, 1)):wait(20))
    assert.matches("attempt to", support.fails("refused", ask("double", { n = "many" })))
    assert.equal("bug!", ask "which")
    assert.equal("confirmed", outcome().state)
  end)

  it("survives a bad argument from any peer or the shell, but not an error in a read", function()
    local agent = start(updates.folder(application()), "--update-key", signer.key_file, "--trial", "30")
    local exposed = application { ["extra.lua"] = Agent.MODULES .. [[
      local function double(n) return n * 2 end
      other = m2m.tree { word = { value = "", writable = true, set = double }, double = { command = double } }
      address = assert(marathon.serve(other, { listen = "udp://127.0.0.1:0", exchange = { [100] = "word" } })).address]],
    }
    exposed["main.lua"] = exposed["main.lua"] .. " tree:define('broken', { get = function() error 'boom' end })"
    assert(server:update("dev", signer.sign_folder(exposed, 1)):wait(20))
    assert.equal("bug!", ask "which")
    process.m2m("marathon", "write", agent:evaluate "print(address)", "100=many"):wait()
    agent:await("err", "word.* failed: .*attempt to")
    assert.matches("attempt to", agent:evaluate "other:call 'double'")
    server:send("dev", "@sys.commands.ReadNode", { "broken" })
    assert.matches("^[^\n]*broken[^\n]*boom", outcome().reason)
  end)
end)
