local Agent = require "spec.support.agent"
local crypto = require "m2m.sys.crypto"
local files = require "spec.support.text_files"
local json = require "m2m.json"
local process = require "spec.support.process"
local random = require "m2m.loop.random"
local releases = require "spec.support.releases"
local support = require "spec.support"
local uv = require "luv"

local PASSWORD = "tr0ub4dor"

--- Returns the path of a new file of random bytes, and those.
local function sample(size)
  local pieces = {}
  for i = 1, size // 100 do pieces[i] = random.bytes(100) end
  return support.file("sample.bin", table.concat(pieces)), table.concat(pieces)
end

local function start_device(server, path, password)
  return Agent.start(([[
    for n = 1, 900 do m2m.log.info('line %%d of "é" %%s', n, ("x"):rep(60)) end
    assert(m3da.uplink(m2m.tree(), { server = %q, id = "dev", password = %q }))]]):format(server, password),
    "--share", path:match "^(.*)/")
end

--- Asserts that a text is whole lines which end the log. Returns how many.
local function count_last_lines(text)
  local numbers = {}
  for line in text:gmatch "[^\n]+" do
    numbers[#numbers + 1] = tonumber(line:match('^%S+Z INFO  line (%d+) of "é" ' .. ("x"):rep(60) .. "$")) or line
  end
  assert.same(support.range(901 - #numbers, 900), numbers)
  return #numbers
end

describe("m2m m3da serve", function()
  local function serve(scheme, ...)
    local server = process.m2m("m3da", "serve", "--listen", scheme .. "://127.0.0.1:0", ...)
    return server, server:await("err", "listening on (%S+)\n")
  end

  local function outcome(server, pattern)
    return json.decode(server:await("out", "({[^\n]*" .. pattern .. "[^\n]*)\n"))
  end

  for scheme, case in pairs { tcp = { size = 100000, lines = 550 }, udp = { size = 5000, lines = 8 } } do
    it("gets the log, a listing and a whole file over " .. scheme, function()
      local path, bytes = sample(case.size)
      local target = support.folder() .. "/copy"
      local server, address = serve(scheme, "--password", PASSWORD, "--fetch", "dev", path, target,
        "--command", "dev", "@sys.log.tail", '{"lines": 900}',
        "--command", "dev", "@sys.files.list", json.encode { path = path:match "^(.*)/" })
      start_device(address, path, PASSWORD)
      assert.is_true(count_last_lines(outcome(server, "log.tail").result) >= case.lines)
      assert.equal(case.size, json.decode(outcome(server, "files.list").result).items[1].size)
      assert.same({ device = "dev", fetch = path, state = "done", file = target, size = case.size }, outcome(server, "fetch"))
      assert.is_true(files.read(target) == bytes)
    end)
  end

  it("gets neither without a password, and leaves no file", function()
    local path, folder = sample(100), support.folder()
    local server, address = serve("tcp", "--fetch", "dev", path, folder .. "/copy", "--command", "dev", "@sys.log.tail", "{}")
    start_device(address, path, nil)
    assert.matches("needs an authenticated caller", outcome(server, "log.tail").reason)
    assert.equal("failed", outcome(server, "fetch").state)
    assert.same({}, require("m2m.state.files").list(folder))
  end)

  it("refuses a command that makes no sense", function()
    for _, words in ipairs { { "x", "{" }, { "x", "[1]" }, { "a..b", "{}" } } do
      local status, _, err = process.m2m("m3da", "serve", "--listen", "tcp://127.0.0.1:0", "--command", "dev",
        table.unpack(words)):wait()
      assert.equal(2, status, err)
    end
  end)
end)

-- The lines of docs/diagnosis.md do the same with this checkout's.
releases.describe("the fleet server", function(version)
  it("gives an operator the log and a whole file", function()
    local path, bytes = sample(100000)
    local fleet, target = version:fleet(), support.folder() .. "/copy"
    fleet:call("PUT", "devices/dev/credentials", { password = PASSWORD })
    local tail = fleet:command("@sys.log.tail", { lines = 900 })
    local function fetch(name, output)
      return process.start {
        "examples/fetch-file.sh", fleet.http:gsub("/$", "") .. "/api/v1", "dev", name, output,
        env = { LD_PRELOAD = false, no_proxy = "*" },
      }
    end
    local good, bad = fetch(path, target), fetch("/elsewhere", target .. "-2")
    support.eventually(function() return #fleet:get("devices/dev/commands").items == 3 end)
    start_device(fleet.m3da, path, PASSWORD)
    assert.is_true(count_last_lines(fleet:outcome(tail)[2]) >= 550)
    assert.same({ 1, "", "/elsewhere: it is not in a shared folder\n" }, { bad:wait() })
    assert.same({ 0, "", "" }, { good:wait() })
    assert.is_true(files.read(target) == bytes)
  end)
end)

describe("m2m files", function()
  it("lists and fetches what an agent shares, and nothing else", function()
    local path, bytes = sample(100000)
    local folder, target = path:match "^(.*)/", support.folder() .. "/copy"
    local agent = Agent.start('require("luv").chdir "/" print "ready" m2m.every(3600, print)', "--share", folder)
    agent:await("out", "ready")
    local function run(...) return process.m2m("files", "--state", agent.state, ...):wait() end
    assert.same({ 0, folder .. "\tfolder\t\t\n", "" }, { run() })
    assert.matches("^sample.bin\tfile\t100000\t%S+Z\n$", (select(2, run(folder))))
    assert.same({ 0, "", "" }, { run(path, "--output", target) })
    assert.same({ 1, "", ("m2m: %s: it is not in a shared folder\n"):format(agent.script) },
      { run(agent.script, "--output", target) })
    assert.is_true(files.read(target) == bytes)
    assert.is_nil(uv.fs_stat(target .. ".part"))
  end)
end)

describe("a download", function()
  local download = require "m2m.cli.download"

  local function giving(part)
    return function() return part end
  end

  it("asks for several parts at once, and is whole though they become shorter", function()
    local bytes, target, asked, most = random.bytes(200), support.folder() .. "/copy", 0, 0
    local function ask(args)
      asked = asked + 1
      local piece = bytes:sub(args.offset + 1, args.offset + math.min(args.length or 10, args.offset < 30 and 10 or 7))
      return function()
        asked, most = asked - 1, math.max(most, asked)
        local after = args.offset + #piece < 200 and args.offset + #piece or nil
        return { data = crypto.to_base64(piece), offset = args.offset, size = 200, version = "v", next = after }
      end
    end
    assert.same({ 200, bytes }, { download.save(ask, "/file", target), (files.read(target)) })
    assert.is_true(most >= 16)
  end)

  it("of a growing file stops at the size that it first had", function()
    local target, size = support.folder() .. "/copy", 3
    local function ask(args)
      size = size + 3
      return giving { data = "YWJj", offset = args.offset, size = size, version = "v", next = args.offset + 3 }
    end
    assert.same({ 6, "abcabc" }, { download.save(ask, "/log", target, true), (files.read(target)) })
  end)

  it("refuses an answer that is not the part that was asked for", function()
    for _, part in ipairs {
      true, {}, { data = "!", offset = 0, size = 1, version = "v" }, { data = "", offset = 0, size = 9, version = "v", next = 0 },
    } do
      local _, problem = download.save(function() return giving(part) end, "/file", support.folder() .. "/copy")
      assert.matches("not the part", problem)
    end
  end)
end)
