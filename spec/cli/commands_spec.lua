local m2m = require "m2m"
local m3da = require "m2m.m3da"
local mmp = require "m2m.mmp"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local function run(source, ...)
  return process.m2m("run", support.file("script.lua", source), ...)
end

describe("m2m", function()
  it("exits with 2 on wrong usage, and with 0 on --help and --version", function()
    local wrong = {
      {}, { "dance" }, { "run" }, { "marathon" }, { "marathon", "read", "tcp://x", "1" },
      { "marathon", "write", "x", "100" }, { "m3da", "serve", "--port" },
    }
    for _, arguments in ipairs(wrong) do
      local status, out, err = process.m2m(table.unpack(arguments)):wait()
      assert.same({ 2, "" }, { status, out })
      assert.matches("^Usage: m2m.*\nm2m: ", err)
    end
    assert.matches("marathon", select(2, process.m2m "--help":wait()))
    assert.same({ 0, "m2m " .. m2m.version .. "\n", "" }, { process.m2m "--version":wait() })
  end)

  it("runs its demo in place, from any directory and through a link, leaving nothing behind", function()
    local folder, scratch = support.folder(), support.folder()
    assert(require("luv").fs_symlink(process.M2M, folder .. "/link"))
    local status, out = process.start {
      "./link", "demo", cwd = folder, env = { LUA_PATH_5_4 = false, LUA_CPATH_5_4 = false, TMPDIR = scratch },
    }:wait()
    assert.equal(0, status)
    assert.matches("{1.1:R:%d+:2:101:72.5}.*All checks passed", out)
    assert(os.remove(scratch))
  end)

  it("runs no code from the directory that it is started in", function()
    local folder = support.file("luv.lua", "os.exit(9)"):match "^(.*)/"
    local status, out = process.start {
      process.M2M, "run", support.file("s.lua", [[print(package.searchpath("luv", package.path), package.cpath:find "%./")]]),
      cwd = folder, env = { LUA_PATH_5_4 = false, LUA_CPATH_5_4 = false },
    }:wait()
    assert.same({ 0, "nil\tnil\n" }, { status, out })
  end)
end)

describe("m2m run", function()
  it("gives the script its arguments and its neighbours, then runs the loop itself", function()
    local script = support.file("main.lua", "\xef\xbb\xbf#!/usr/bin/env m2m\r\n" .. [[
      local m2m = require "m2m"
      m2m.after(0.01, function() print(require "helper") end)
      m2m.run()
      print(arg[0]:match "[^/]*$", #arg, ...)]])
    assert(io.open(script:gsub("main.lua$", "helper.lua"), "w"):write "return 'helped'"):close()
    local status, out = process.m2m("run", script, "--", "--state", "b c"):wait()
    assert.equal(0, status)
    assert.matches("^main.lua\t2\t%-%-state\tb c\nhelped", out)
  end)

  it("warns a script that closes, after m2m.run(), what it meant to go on running", function()
    local source = [[local m2m, mmp = require "m2m", require "m2m.mmp"
      mmp.broker { listen = "tcp://127.0.0.1:0" }:close()
      local bus %s = mmp.broker { listen = "tcp://127.0.0.1:0" }
      m2m.after(0, m2m.stop)
      m2m.run()]]
    assert.same({ 0, "", "" }, { run(source:format ""):wait() })
    assert.matches("WARN .*at once here, so the script has closed its m2m.mmp.broker too early\n$",
      select(3, run(source:format "<close>"):wait()))
  end)

  it("gives the file and line of a mistake", function()
    local mistakes = {
      ["\nlocal = 1"] = "script.lua:2: <name> expected",
      ["\nlocal x = nil + 1"] = "script.lua:2: attempt to perform arithmetic",
      ["\nrequire('m2m').tree { x = { vlaue = 1 } }"] = "script.lua:2: leaf 'x': unknown option 'vlaue'",
      ["\nassert(require('m2m').tree():get 'x')"] = "script.lua:2: x does not exist",
      ["\xff\xfep\0r\0"] = "script.lua: it looks like UTF-16",
    }
    for source, message in pairs(mistakes) do
      local status, _, err = run(source):wait()
      assert.equal(1, status)
      assert.matches(message, err:match "^m2m: [^\n]*", 1, true)
    end
    assert.matches("cannot open /no/such.lua", select(3, process.m2m("run", "/no/such.lua"):wait()))
  end)

  it("stops cleanly on a signal, even while the main chunk waits", function()
    for signal, rest in pairs { sigterm = "", sigint = "", SIGTERM = "require('m2m').sleep(100)" } do
      local socket = support.folder() .. "/bus"
      local agent = run("require('m2m.mmp').broker { listen = 'unix://' .. ... } print 'up' " .. rest, socket)
      agent:await("out", "up")
      assert.equal(0, agent:stop(signal:lower()))
      assert.is_nil(require("luv").fs_stat(socket))
    end
  end)

  it("ends at a second signal if the script never waits", function()
    local agent = run "print 'up' while true do end"
    agent:await("out", "up")
    support.eventually(function()
      require("luv").kill(agent.pid, "sigterm")
      m2m.sleep(0.02)
      return agent.status
    end)
    assert.equal(143, agent.status)
  end)
end)

describe("the servers", function()
  it("name a port that is in use", function()
    local where = raw.listen().address
    for _, command in ipairs { { "m3da", "serve" }, { "mmp", "broker" } } do
      assert.same({ 1, "", "m2m: cannot listen on " .. where .. ": address already in use\n" },
        { process.m2m(command[1], command[2], "--listen", where):wait() })
    end
  end)

  it("m3da serve prints what JSON lacks without losing it", function()
    local server = process.m2m("m3da", "serve", "--listen", "tcp://127.0.0.1:0")
    local device = raw.connect(server:await("err", "listening on (%S+)\n"))
    local body = { nan = 0 / 0, inf = -math.huge, raw = "\xff\0", text = '"é\n\0', ["k\0"] = 1, [1] = 2, [2] = 0, ["2"] = 0 }
    device:send_envelope { header = { id = "d" }, messages = { { path = "p", ticket = 3, body = body } } }
    assert.equal(200, device:take_envelope().header.status)
    assert.same({ 0, [[{"device":"d","path":"p","ticket":3,"body":{"1":2,"[2]":0,"2":0,"inf":"-Infinity","k\\x00":1,"nan":"NaN",]]
      .. [["raw":{"hex":"FF00"},"text":"\"é\n\u0000"}}]] .. "\n" }, { table.unpack({ server:stop() }, 1, 2) })
  end)

  it("m3da serve accepts nothing that it could not print", function()
    local server = process.start { "sh", "-c", 'exec "$0" m3da serve --listen tcp://127.0.0.1:0 >/dev/full', process.M2M }
    local uplink = assert(m3da.uplink(m2m.tree(), { server = server:await("err", "listening on (%S+)\n"), id = "d" }))
    uplink:push("p", {})
    assert.same({ 1, 1 }, { server:wait(), uplink:stats().queued })
  end)

  it("mmp broker listens on several addresses, with a token", function()
    local socket = "unix://" .. support.folder() .. "/bus"
    local broker = process.m2m("mmp", "broker", "--listen", "tcp://127.0.0.1:0", "--listen", socket, "--token", "s3cret")
    local tcp = broker:await("err", "listening on (%S+)\n.*unix")
    assert(mmp.connect(tcp, { name = "a", token = "s3cret" }))
    assert.equal(2, assert(mmp.connect(socket, { name = "b", token = "s3cret" })):count())
    support.fails("auth", mmp.connect(tcp, { name = "c" }))
    assert.equal(0, broker:stop())
    assert.not_matches("s3cret", broker.err)
  end)
end)
