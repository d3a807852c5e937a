local Agent = require "spec.support.agent"
local LogBuffer = require "m2m.agent.diagnosis.log_buffer"
local LogStore = require "m2m.agent.diagnosis.log_store"
local files = require "spec.support.text_files"
local log = require "m2m.base.log"
local m2m = require "m2m"
local process = require "spec.support.process"
local support = require "spec.support"
local uv = require "luv"

local STAMP = "%d+%-%d%d%-%d%dT%d%d:%d%d:%d%dZ"

local function without_times(text)
  return (text:gsub(STAMP .. " ", ""))
end

local function write(path, bytes)
  assert(assert(io.open(path, "wb")):write(bytes)):close()
end

local function size_of(path)
  return (uv.fs_stat(path) or { size = 0 }).size
end

local function clear_buffer_after(state)
  support.after_test(function() LogBuffer.new(state):clear() end)
end

local function print_log(state, count)
  local status, out, err = process.m2m("log", "--state", state, "--lines", tostring(count or 100)):wait()
  assert.equal(0, status, err)
  return without_times(out)
end

describe("@sys.log.tail", function()
  it("returns the newest lines with their times, under any host", function()
    local tree = m2m.tree()
    for n = 1, 5 do m2m.log.info("line %d", n) end
    m2m.log.debug "below the level"
    assert.matches(("^%s INFO  line 4\n%s INFO  line 5$"):format(STAMP, STAMP), tree:call("@sys.log.tail", { lines = 2 }))
    assert.equal("INFO  line 3", without_times(tree:call("@sys.log.tail", { 1.0, skip = 2 })))
    assert.equal("", tree:call("@sys.log.tail", { skip = 100000 }))
  end)

  it("keeps a bounded amount in memory, and cuts a long entry between characters", function()
    for _ = 1, 50 do m2m.log.info(("é"):rep(5000)) end
    local text = m2m.tree():call("@sys.log.tail", { lines = 1000 })
    assert.is_true(#text > 8000 and #text <= 16 << 10 and utf8.len(text) > 0)
    assert.matches("é%.%.%.$", text)
  end)

  it("refuses a bad argument, and a caller that is not authenticated", function()
    local tree, errors = m2m.tree(), log.errors.count
    for _, lines in ipairs { 0, -1, 1.5, "many", {}, 1e300, 0 / 0 } do
      assert.matches("'lines' must be", support.fails("refused", tree:call("@sys.log.tail", { lines = lines })))
    end
    assert.matches("'line': it takes lines, skip", support.fails("refused", tree:call("@sys.log.tail", { line = 1 })))
    assert.matches("authenticated", support.fails("read_only", tree:call("@sys.log.tail", {}, { protocol = "m3da" })))
    assert.equal(errors, log.errors.count)
  end)
end)

describe("the stored log", function()
  local state, path

  local function open()
    local store = LogStore.new(state)
    support.after_test(function() store:release() end)
    return store
  end

  local function add(store, n, padding)
    assert(store:append(log.format("info", ("%d %s"):format(n, ("x"):rep(padding or 0)))))
  end

  local function flood(store, first, last)
    for n = first, last do add(store, n, 1000) end
  end

  before_each(function()
    support.freeze()
    state = support.folder()
    path = state .. "/recent.log"
    write(state .. "/control.lock", "")
    clear_buffer_after(state)
  end)

  it("writes one file an hour in a flood, even across restarts, and says where it dropped entries", function()
    local store = open()
    flood(store, 1, 300)
    local on_disk = files.read(path)
    assert.is_true(#on_disk <= 128 << 10 and size_of(path .. ".1") <= 128 << 10)
    assert.not_matches("dropped", store:read())
    store:release()
    store = open()
    flood(store, 301, 600)
    assert.equal(on_disk, files.read(path))
    assert.equal(1, select(2, store:read():gsub("were dropped", "")))
    assert.matches(" 600 x+\n$", store:read())
    support.advance(3601)
    add(store, 601)
    assert.matches(" 600 x+\n[^\n]* 601 \n$", files.read(path))
    assert.is_false(LogBuffer.new(state):exists())
  end)

  it("gathers a trickle into a write every two minutes, and loses none of it", function()
    local store, writes, size = open(), 0, 0
    for n = 1, 720 do
      support.advance(10)
      add(store, n)
      if size_of(path) ~= size then writes, size = writes + 1, size_of(path) end
    end
    assert.is_true(writes >= 60 and writes <= 60 + 31, writes)
    local numbers = {}
    for n in store:read():gmatch "INFO  (%d+)" do numbers[#numbers + 1] = tonumber(n) end
    assert.same(support.range(1, 720), numbers)
  end)

  it("writes what waits when its time comes, with no further entry", function()
    local store = open()
    flood(store, 1, 248)
    support.advance(3599.98)
    flood(store, 249, 260)
    assert.not_matches(" 260 x", files.read(path))
    support.advance(1)
    support.eventually(function() return files.read(path):find " 260 x" end)
  end)

  it("is readable after a power cut has left zeros, strange bytes and half a line", function()
    write(path .. ".1", "\255\254 another file\n" .. log.format("info", "one") .. ("\0"):rep(4096))
    write(path, ("\0"):rep(100) .. log.format("info", "two \27[2J\255") .. log.format("info", "three"):sub(1, -4))
    add(open(), 4)
    assert.equal("INFO  one\nINFO  two \\x1B[2J\\xFF\nINFO  thr\nINFO  4 \n", print_log(state))
  end)

  it("complains once of a file that it cannot use, keeps the entries, and recovers", function()
    assert(os.execute(("mkfifo '%s'"):format(path)))
    local store = open()
    for n = 1, 3 do
      add(store, n)
      support.advance(121)
    end
    assert.matches("^warn log: cannot write [^\n]*not a plain file$", support.take_log())
    assert(uv.fs_unlink(path))
    add(store, 4)
    assert.matches("^WARN [^\n]*\nINFO  1 \nINFO  2 \nINFO  3 \nINFO  4 \n$", without_times(files.read(path)))
  end)
end)

describe("an agent's log", function()
  local FLOOD = 'for n = 1, 400 do m2m.log.info("%d %s", n, ("x"):rep(1000)) end '
  local STAY = 'print "ready" m2m.every(3600, print)'

  it("costs an agent that logs nothing no file and no module", function()
    local agent = Agent.start([[
      m2m.tree():get "@sys"
      for name in pairs(package.loaded) do assert(not name:find "diagnosis", name) end ]] .. STAY)
    agent:await("out", "ready")
    assert.same({ "", 0 }, { print_log(agent.state), (agent.process:stop()) })
    assert.is_nil(uv.fs_stat(agent.state .. "/recent.log"))
  end)

  for name, source in pairs { ["a quiet agent"] = "", ["an agent in a flood"] = FLOOD } do
    it(("has the last words of %s that is killed"):format(name), function()
      local agent = Agent.start(source .. 'm2m.log.warn "last words" require("luv").kill(require("luv").os_getpid(), 9)')
      clear_buffer_after(agent.state)
      assert.equal(128 + 9, (agent.process:wait()))
      assert.equal("WARN  last words\n", print_log(agent.state, 1))
      agent:write('m2m.log.info "back" print(m2m.tree():call("@sys.log.tail", { lines = 2 })) ' .. STAY)
      assert.equal("WARN  last words\nINFO  back\n", without_times(agent:run():await("out", "(.*)ready")))
      assert.equal(0, (agent.process:stop()))
      assert.matches("last words\n[^\n]*back\n$", files.read(agent.state .. "/recent.log"))
      assert.is_false(LogBuffer.new(agent.state):exists())
    end)
  end

  it("has the error that kept the script from starting", function()
    local agent = Agent.start 'error "no such sensor"'
    assert.equal(1, (agent.process:wait()))
    assert.matches("^ERROR [^\n]*agent.lua:1: no such sensor\n    stack traceback:\n", print_log(agent.state))
  end)

  for cause, fault in pairs {
    ["died of SIGSEGV"] = 'require("luv").kill(require("luv").os_getpid(), "sigsegv")',
    ["was killed: it gave no sign of life"] = 'm2m.sleep(0.05) require("luv").sleep(60000)',
  } do
    it("has the supervisor's word that the agent " .. cause, function()
      -- AddressSanitizer would turn the signal into an exit.
      local sanitizer = os.getenv "ASAN_OPTIONS" or ""
      uv.os_setenv("ASAN_OPTIONS", sanitizer .. ":handle_segv=0")
      support.after_test(function() uv.os_setenv("ASAN_OPTIONS", sanitizer) end)
      local agent = Agent.start('m2m.log.info "last words" ' .. fault, "--supervise", "--watchdog", "0.5")
      agent:await("err", cause)
      agent.process:stop()
      assert.matches("INFO  last words\nERROR supervisor: the agent " .. cause, print_log(agent.state))
    end)
  end

  it("has the supervisor's word in the default directory, and the supervisor loads nothing from beside the script", function()
    local parent, home = require("spec.support.updates").folder {
      ["pump/main.lua"] = "os.exit(7)", ["valve.lua"] = "os.exit(7)", ["m2m/state/directory.lua"] = "error 'stale copy'",
    }, support.folder()
    for path, name in pairs { ["pump/."] = "pump", ["valve.lua"] = "valve" } do
      local supervisor = process.start {
        process.M2M, "run", path, "--supervise", cwd = parent, env = { M2M_STATE = false, XDG_STATE_HOME = home },
      }
      supervisor:await("err", "supervisor: ")
      supervisor:stop()
      assert.matches("supervisor: the agent", print_log(home .. "/m2m/" .. name))
    end
  end)

  it("goes on when the disk is full, and says so once", function()
    if process.start { "unshare", "-rm", "mount", "-t", "tmpfs", "none", support.folder() }:wait() ~= 0 then
      return pending "mount namespaces are not allowed here"
    end
    local script = support.file("agent.lua", Agent.MODULES .. [[
      for n = 1, 50 do m2m.log.info("line %d", n) end
      print(m2m.tree():call("@sys.log.tail", { lines = 1 }))]])
    local status, out, err = process.start {
      "unshare", "-rm", "sh", "-c", [[mount -t tmpfs -o size=64k none "$1"; cat /dev/zero >"$1/filler" 2>&-
        exec "$0" run "$2" --state "$1"]], process.M2M, support.folder(), script,
      env = { RUNTIME_DIRECTORY = support.folder() },
    }:wait()
    assert.same({ 0, "INFO  line 50\n", 1 }, { status, without_times(out), select(2, err:gsub("disk is nearly full", "")) })
  end)

  it("is not made up for a directory that no agent has used", function()
    local status, _, err = process.m2m("log", "--state", support.folder()):wait()
    assert.equal(1, status)
    assert.matches("no agent has used", err)
  end)
end)
