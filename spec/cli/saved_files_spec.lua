-- Each kind of file that people write, in each form that editors save, through each command that reads it.

local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local keys = require "m2m.bundle.keys"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local packages = require "m2m.bundle.format"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"
local updates = require "spec.support.updates"

local function utf16(unit, mark)
  return function(text)
    return ((mark .. text:gsub("\n", "\r\n")):gsub(utf8.charpattern, function(one) return unit:pack(utf8.codepoint(one)) end))
  end
end

local UTF8_FORMS = {
  ["a byte-order mark and CRLF"] = function(text) return "\u{FEFF}" .. text:gsub("\n", "\r\n") end,
  ["CR, and no last line end"] = function(text) return (text:gsub("\n$", ""):gsub("\n", "\r")) end,
}
local UTF16_FORMS = { ["UTF-16"] = utf16("<I2", "\u{FEFF}"), ["big-endian UTF-16 with no mark"] = utf16(">I2", "") }

local SCRIPT = '#!/usr/bin/env -S m2m run\nio.stderr:write("é at ", debug.getinfo(1).currentline, "\\n")\n'
local PRIVATE, PUBLIC = keys.generate()

local function outcome(...)
  local status, out, err = process.m2m(...):wait()
  return { status, out .. err }
end

--- Gives the status and the output of each command that takes a script.
local function through_each_command(bytes)
  local path, agent = support.file("s.lua", bytes), Agent.start 'print "up" m2m.every(100, print)'
  local main = path:gsub("s%.lua$", "main.lua")
  updates.write(main, 'require "s"')
  local results = { run = outcome("run", path), check = outcome("check", path), required = outcome("run", main) }
  results.sign = outcome("sign", path, "--key", support.file("k.key", PRIVATE), "--version", "1", "--output", path .. ".m2u")
  if results.sign[1] == 0 then
    results.sign = outcome("run", support.file("signed.lua", packages.open(updates.read(path .. ".m2u")).source))
  end
  local status, _, err = process.lua(('assert(require("m2m.embed.script").load_file %q)'):format(path)):wait()
  results.host = { status, err }
  agent:await("out", "up")
  updates.write(agent.script, bytes)
  results.reload = { agent:reload(), agent:await("err", ".*\n") }
  return results
end

describe("a script", function()
  for name, save in pairs(UTF8_FORMS) do
    it("with " .. name .. " runs, and keeps the numbers of its lines", function()
      for command, result in pairs(through_each_command(save(SCRIPT))) do
        assert.same({ 0, "é at 2" }, { result[1], result[2]:match "é at %d+" }, command)
      end
    end)
  end

  for name, save in pairs(UTF16_FORMS) do
    it("in " .. name .. " is refused as such", function()
      for command, result in pairs(through_each_command(save(SCRIPT))) do
        assert.same({ 1, "UTF-16; save it" }, { result[1], result[2]:match "UTF%-16; save it" }, command)
      end
    end)
  end

  it("that has nothing but a byte-order mark is empty, and a no-break space is named", function()
    local results = through_each_command "\u{FEFF}\r\n"
    assert.matches("is empty.*is empty", results.sign[2] .. results.reload[2])
    assert.matches("s.lua:1: .*no%-break space", outcome("check", support.file("s.lua", "local\u{A0}x"))[2])
  end)

  it("can be piped into the shell", function()
    local agent = Agent.start 'print "up" m2m.every(100, print)'
    agent:await("out", "up")
    local function pipe(bytes)
      local command = { "sh", "-c", '"$0" shell --state "$1" <"$2"', process.M2M, agent.state, support.file("in", bytes) }
      return { process.start(command):wait() }
    end
    assert.same({ 0, "2\n", "" }, pipe '\u{FEFF}#!/bin/m2m\r\nx = "é"\r\n#x')
    assert.same({ 1, "", "m2m: the input looks like UTF-16; save it as UTF-8\n" }, pipe(UTF16_FORMS["UTF-16"] "x = 1\n"))
  end)
end)

describe("secrets, keys, maps and lists", function()
  local SECRET, MAP = "sécret pw", "#!map\nversion 3\nmessage.path\n{\n  7  tank\n}\n"

  for _, forms in ipairs { UTF8_FORMS, UTF16_FORMS } do
    for name, save in pairs(forms) do
      it("work with " .. name, function()
        local function file(text) return support.file("saved", save(text)) end
        local secret = file(SECRET .. "\n")
        local device = assert(marathon.serve(m2m.tree(), {
          listen = "udp://127.0.0.1:0", password = SECRET, exchange = { [100] = { value = 5 } },
        }))
        assert.same({ 0, '{"index":100,"name":"level","value":5,"unit":"°C"}\n' }, outcome("marathon", "read", device.address,
          "level", "--json", "--password-file", secret, "--exchange", file "#!list\nindex,name,unit\n100,level,°C\n"))

        local server = collector(nil, { credentials = { d = SECRET }, shortcuts = { support.file("map", MAP) } })
        assert.same({ 0, "" }, outcome("m3da", "send", server.address, "--id", "d", "tank", "n=1",
          "--password-file", secret, "--shortcuts", file(MAP)))
        assert.equal("tank", server.messages[1].path)
        local script = support.file("s.lua", "return")
        assert.matches("^version 4.* 7  tank\n", outcome("m3da", "shortcuts", script, "--extend", file(MAP))[2])

        local broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0", token = SECRET })
        assert.equal(0, outcome("mmp", "query", broker.address, "--token-file", secret)[1])

        assert.same({ 0, "" }, outcome("sign", script, "--key", file(PRIVATE), "--version", "1", "--output", script .. ".m2u"))
        assert(packages.open(updates.read(script .. ".m2u"), assert(keys.load_public_key(file(PUBLIC)))))
        assert.same({ 0, "" }, outcome("run", script, "--update-key", file(PUBLIC)))
      end)
    end
  end

  it("are refused with the cause, and a space that nobody can see is pointed out", function()
    local broker = assert(mmp.broker { listen = "tcp://127.0.0.1:0", token = SECRET })
    for words, bytes in pairs {
      ["is empty"] = "\u{FEFF}\r\n", ["over 4,096 bytes"] = ("x"):rep(4097), ["ends with a space"] = SECRET .. " \r\n",
    } do
      local result = outcome("mmp", "query", broker.address, "--token-file", support.file("token", bytes))
      assert.same({ 1, words }, { result[1], result[2]:match(words) })
    end
    assert.matches("Is a directory", outcome("m3da", "shortcuts", "s.lua", "--extend", support.folder())[2])
    local list = support.file("list.csv", ("\n"):rep((16 << 20) + 1))
    assert.matches("over 16 MiB", outcome("marathon", "read", raw.udp().address, "--exchange", list)[2])
  end)
end)
