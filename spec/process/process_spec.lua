-- m2m.process, with real programs.

local m2m = require "m2m"
local pids = require "spec.support.pids"
local posix = require "m2m.sys.posix"
local process = require "m2m.process"
local programs = require "spec.support.process"
local support = require "spec.support"
local uv = require "luv"

local function sh(script)
  return { "sh", "-c", script }
end

local function descriptors()
  local count = 0
  for _ in uv.fs_scandir_next, assert(uv.fs_scandir "/proc/self/fd") do count = count + 1 end
  return count
end

describe("process.run", function()
  it("gives the status and both outputs, and passes arguments as they are", function()
    assert.same({ status = 3, stdout = "out\n", stderr = "err\n" }, process.run(sh "cat; echo out; echo err >&2; exit 3"))
    assert.equal("$HOME; *||7|", process.run { "printf", "%s|", "$HOME; *", "", 7 }.stdout)
    assert.same({ status = 137, signal = 9, stdout = "", stderr = "" }, process.run(sh "kill -9 $$"))
  end)

  it("feeds more input than a pipe holds, whether or not it is read", function()
    local input = ("0123456789\0\n"):rep(200000)
    local result = assert(process.run({ "tee", "/dev/stderr" }, { input = input }))
    assert.is_true(result.stdout == input and result.stderr == input)
    assert.equal(0, process.run({ "true" }, { input = input }).status)
  end)

  it("changes the environment and the folder", function()
    local folder = assert(uv.fs_realpath(support.folder()))
    local options = { env = { NEW = "a b", M2M_BUILD = false }, cwd = folder }
    assert.equal(("a b,,%s,%s\n"):format(os.getenv "PATH", folder),
      process.run(sh 'echo "$NEW,$M2M_BUILD,$PATH,$(pwd -P)"', options).stdout)
  end)

  it("finds a program by the PATH that it is given, and starts no shell for one that is not a program", function()
    local script, text = support.file("tool", "#!/bin/sh\necho found"), support.file("tool", "echo shell")
    local function folder(path) return uv.fs_chmod(path, tonumber("755", 8)) and path:match "^(.*)/" end
    assert.equal("found\n", process.run({ "tool" }, { env = { PATH = "/none::" .. folder(script) .. ":" } }).stdout)
    assert.matches("starts with #!", support.fails("failed", process.run({ "tool" }, { env = { PATH = folder(text) } })))
    assert.equal(0, process.run({ "true" }, { env = { PATH = false } }).status)
  end)

  it("says why a program cannot start", function()
    local folder = support.folder()
    assert.matches("cannot run " .. folder, support.fails("not_found", process.run { folder .. "/none" }), 1, true)
    assert.matches("true in " .. folder, support.fails("not_found", process.run({ "true" }, { cwd = folder .. "/x" })), 1, true)
    support.fails("permission", process.start { support.file("plain", "") })
    support.raises("'argv' must be a list of the program and its arguments", function() process.run "ls -l" end)
    support.raises("'argv[2]' must be a string with no NUL", function() process.run { "echo", "a\0b" } end)
    support.raises("'env' must have names as its keys", function() process.run({ "true" }, { env = { "A=1" } }) end)
  end)

  it("kills a program and its children at the timeout, and gives the output so far", function()
    local ready = support.folder() .. "/ready"
    local running = m2m.spawn(process.run, sh("trap '' TERM; timeout 99 sleep 99 & echo $$ $!; : >" .. ready .. "; wait"))
    support.eventually(function() return uv.fs_stat(ready) end)
    support.freeze()
    support.advance(60)
    local _, message, code, output = running:join()
    assert.same({ "killed sh: it did not end in 60 s", "timeout" }, { message, code })
    local child, grandchild = output.stdout:match "(%d+) (%d+)"
    assert.is_nil(pids.state(child))
    pids.await_death(grandchild)
  end)

  it("kills a program that writes too much", function()
    support.fails("too_large", process.run({ "yes" }, { max_output = 100000 }))
    support.fails("too_large", process.run(sh "printf 12; printf 34 >&2", { max_output = 3 }))
    assert.equal("123", process.run({ "printf", "123" }, { max_output = 3 }).stdout)
  end)

  it("ends its program when its task is cancelled", function()
    local file = support.file("pid", "")
    local running = m2m.spawn(process.run, sh("echo $$ >" .. file .. "; exec sleep 99"))
    local pid = support.eventually(function() return require("spec.support.text_files").read(file):match "(%d+)\n" end)
    running:cancel()
    support.eventually(function() return not pids.state(pid) end)
  end)

  it("does not wait for ever on what a program leaves in the background", function()
    local running = m2m.spawn(process.run, sh "sleep 99 & echo $!")
    local result = support.eventually(function()
      support.run_for(0.1)
      return running:join(0)
    end)
    support.run_for(1)
    pids.await_death(result.stdout:match "%d+")
  end)

  it("passes on no descriptor, and no blocked or ignored signal", function()
    local _, out, err = programs.start { "env", "--block-signal=USR1", "--ignore-signal=HUP", "lua5.4", "-e", [[
      local file, process = io.open "/dev/null", require "m2m.process"
      io.write(process.run { "sh", "-c", "ls /proc/$$/fd; :" }.stdout)
      io.write(process.run { "grep", "^Sig[BI]", "/proc/self/status" }.stdout)]] }:wait()
    assert.matches("^0\n1\n2\nSigBlk:\t0+\nSigIgn:\t0+\n$", out .. err)
  end)
end)

describe("a started process", function()
  it("talks over its streams, and ends with its input", function()
    local cat = assert(process.start { "cat" })
    assert(cat.stdin:write "hello\nrest")
    assert.equal("hello", cat.stdout:read_line(5))
    support.fails("timeout", cat:wait(0))
    cat.stdin:close()
    assert.same({ 0 }, { cat:wait(5) })
    assert.equal("rest", cat.stdout:read_line(5))
    support.fails("closed", cat.stdout:read_line(5))
    assert.is_false(cat:kill())
  end)

  it("takes signals", function()
    local child = assert(process.start(sh "trap 'echo got' USR1; echo ready; while :; do read x; done"))
    assert.equal("ready", child.stdout:read_line(5))
    assert.is_true(child:kill "SIGUSR1")
    assert.equal("got", child.stdout:read_line(5))
    child:kill()
    assert.same({ 143, 15 }, { child:wait(5) })
    support.raises("'signal' must be one of TERM", function() child:kill "STRONG" end)
  end)

  it("takes a signal's number, as `wait` returns it", function()
    local child <close> = assert(process.start { "sleep", 99 })
    support.raises("or a signal's number, got 0", function() child:kill(0) end)
    assert.is_true(child:kill(9))
    assert.same({ 137, 9 }, { child:wait(10) })
  end)

  it("gets a second to end when it is closed", function()
    local stubborn = assert(process.start(sh "trap '' TERM; sleep 99 & echo $!; wait"))
    local grandchild = stubborn.stdout:read_line(5)
    support.freeze()
    stubborn:close()
    support.run_for(0.9)
    assert.equal("S", support.eventually(function() return pids.state(stubborn.pid):match "[SZ]" end))
    support.run_for(0.1)
    assert.equal(137, (stubborn:wait()))
    pids.await_death(grandchild)
  end)

  it("is not held up by standard error that nobody reads", function()
    local chatty = assert(process.start(sh "head -c 1000000 /dev/zero >&2; echo last words >&2"))
    assert.equal(0, chatty:wait(10))
    support.idle()
    local kept = chatty.stderr:read()
    assert.same({ 65536, "last words\n" }, { #kept, kept:sub(-11) })
  end)

  it("holds nothing once it has ended, though it is neither read nor closed", function()
    assert(process.run { "true" })
    local before = descriptors()
    local child = assert(process.start { "head", "-c", 100000, "/dev/zero" })
    support.eventually(function() return descriptors() == before end)
    assert.is_nil(pids.state(child.pid))
    assert.equal(100000, #child.stdout:read(100000, 0))
    support.fails("closed", child.stdin:write "x")
  end)

  it("is reaped on a kernel that has no descriptors for processes", function()
    local spawn = posix.spawn
    local old_kernel = stub(posix, "spawn", function(...)
      local results = { spawn(...) }
      local native = results[1]
      results[1] = setmetatable({ fileno = function() end }, { __index = function(_, name)
        return function(_, ...) return native[name](native, ...) end
      end })
      return table.unpack(results)
    end)
    finally(function() old_kernel:revert() end)
    assert.equal(4, process.run(sh "exit 4").status)
  end)

  it("dies with its children when the program that started it is killed", function()
    local parent = programs.lua [[
      local child = require("m2m.process").start { "sh", "-c", "trap '' TERM HUP IO; sleep 99 & echo $$ $!; wait" }
      io.stdout:write(child.stdout:read_line(), "\n"):flush()
      child:wait()]]
    local line = parent:await("out", "%d+ %d+\n")
    parent:stop "sigkill"
    for pid in line:gmatch "%d+" do pids.await_death(pid) end
  end)

  it("may clean up when the program that started it ends", function()
    local mark = support.folder() .. "/cleaned"
    assert.same({ 0, "", "" }, { programs.lua(([[
      local script = "trap 'sleep 0.05; echo bye; : >%s; exit' TERM; sleep 99 & echo ready; wait"
      require("m2m.process").start { "sh", "-c", script }.stdout:read_line()]]):format(mark)):wait() })
    assert.is_table(uv.fs_stat(mark))
  end)
end)
