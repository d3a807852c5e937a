local m2m = require "m2m"
local marathon = require "m2m.marathon"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("m2m marathon", function()
  local tree, where

  local function serve(password)
    tree = m2m.tree { a = { type = "f32", value = 84.83, writable = true, max = 90 }, b = { value = "x\n", writable = true } }
    local server = assert(marathon.serve(tree, {
      listen = "udp://127.0.0.1:0", exchange = { [100] = "a", [101] = "b" }, password = password,
    }))
    where = server.address
    return server
  end

  local function command(action, ...)
    return { process.m2m("marathon", action, where, ...):wait() }
  end

  it("reads and writes, with errors in words", function()
    serve()
    assert.same({ 0, "100\t84.83\n101\tx\\x0A\n0\ttrue\n", "" }, command("read", "100", "101", "0"))
    assert.same({ 0, "", "" }, command("write", "100=-5", "101=a=b"))
    assert.same({ a = -5, b = "a=b" }, tree:get "")
    assert.same({ 1, '{"index":100,"value":-5.0}\n{"index":104,"code":1,"error":"index 104: not in the exchange list"}\n',
      "m2m: index 104: not in the exchange list\n" }, command("read", "100", "104", "--json"))
    assert.matches("index 100: refused", command("write", "100=91")[3])
    where = raw.udp().address
    assert.same({ 1, "", "m2m: no answer from " .. where .. "\n" }, command("read", "0", "--timeout", "0.01"))
  end)

  it("takes a password from an option, a file or the environment", function()
    serve "two words"
    assert.equal(0, command("read", "0", "--password", "two words")[1])
    assert.equal(0, command("read", "0", "--password-file", support.file("p", "\xef\xbb\xbftwo words\r\n"))[1])
    assert.equal(0, process.start {
      process.M2M, "marathon", "read", where, "0", env = { M2M_MARATHON_PASSWORD = "two words" },
    }:wait())
    local utf16 = "\xff\xfe" .. ("two words\r\n"):gsub(".", "%0\0")
    assert.equal(0, command("read", "0", "--password-file", support.file("p", utf16))[1])
  end)

  it("takes names from an exchange list, in any letter case", function()
    serve()
    local list = support.file("list.csv", "index,name,unit,escape\n100,boiler.setpoint,°C,\n101,Note,,yes\n104,gone,,\n")
    assert.same({ 0, "", "" }, command("write", "--exchange", list, "BOILER.setpoint=72,5", "note=a:b"))
    assert.same({ a = 72.5, b = "a%3Ab" }, tree:get "")
    assert.same({ 1, "boiler.setpoint\t72.5\t°C\nNote\ta:b\n", "m2m: index 104 (gone): not in the exchange list\n" },
      command("read", "--exchange", list))
    assert.equal(0, command("write", "--exchange", support.file("typed.csv", "index,name,type\n101,on,Bo"), "on=true")[1])
    assert.equal("True", tree:get "b")
    local wrong = {
      ["did you mean 'boiler.setpoint'"] = { "read", "--exchange", list, "boiler.setpont" },
      ["for names, give --exchange"] = { "read", "note" }, ["from 0 to 65535"] = { "read", "70000" },
      ["index 100 is given twice"] = { "write", "100=1", "100=2" }, ["give an index"] = { "read" },
      ["cannot be false with a password"] = { "read", "0", "--crc", "no", "--password", "k" },
    }
    for message, arguments in pairs(wrong) do
      local outcome = command(table.unpack(arguments))
      assert.equal(2, outcome[1])
      assert.matches(message, outcome[3], 1, true)
    end
  end)

  it("watches, printing each change, and outlasts the device's silence", function()
    local server = serve()
    local watch = process.m2m("marathon", "read", where, "100", "0", "--watch", "--interval", "0.01",
      "--timeout", "0.1", "--retries", "0")
    watch:await("out", "0\ttrue")
    tree:set("a", 1)
    watch:await("out", "100\t1.0")
    assert.equal("100\t84.83\n0\ttrue\n100\t1.0\n", watch.out)
    server:close()
    watch:await("err", "no answer")
    tree:set("a", 2)
    assert(marathon.serve(tree, { listen = where, exchange = { [100] = "a" } }))
    watch:await("out", "100\t2.0")
    assert.equal(0, watch:stop "sigint")
  end)

  it("fails if it cannot write its result", function()
    serve()
    assert.equal(1, process.start { "sh", "-c", '"$0" marathon read "$1" 0 >/dev/full', process.M2M, where }:wait())
  end)

  it("discovers a device at an address", function()
    serve "secret"
    assert.same({ 0, where .. "\t\tXTEA\n", "" }, command "discover")
    assert.equal(('{"address":"%s","identifier":"","security":1,"crc":true}\n'):format(where), command("discover", "--json")[2])
    where = raw.udp().address
    assert.same({ 1, "", "m2m: no device answered\n" }, command("discover", "--timeout", "0.01"))
  end)
end)

describe("m2m decode marathon", function()
  local function decode(bytes, ...)
    return process.m2m("decode", "marathon", support.file("capture", bytes), ...):wait()
  end

  it("gives the offset, bytes and meaning of each part", function()
    local status, out = decode "{1.1:A:7:1:0:Si:84.83:1:Nil:0}\r\n"
    assert.equal(0, status)
    assert.equal([[
     0  7B 31 2E 31 3A 41 3A 37 ...  read answer, version 1.1, transaction 7
    10  3A 30 3A 53 69 3A 38 34 ...    Si 84.83
    21  3A 31 3A 4E 69 6C 3A 30        code 1: not in the exchange list
    29  7D                           end, no CRC
]], out)
  end)

  it("reads hex, decrypts with a password, and asks for one", function()
    local sealed = marathon.encode({ kind = "R", tns = 1, command = 2, fields = { "100", "x" } }, { password = "k" })
    local digits = require("m2m.base.text").hex(sealed):gsub("..", "0x%0, ")
    assert.matches('"meaning":"  index 100 = x".*CRC is right', select(2, decode(digits, "--hex", "--password", "k", "--json")))
    assert.matches("error: an encrypted frame: give --password", select(2, decode(sealed)), 1, true)
    assert.matches("line 2: '7g' is not", select(3, decode("7b\n7g", "--hex")))
  end)

  it("names what is wrong, goes on, and fails", function()
    local status, out = decode "junk{1.1:R:1:1:0}xx{1.1:R:2:1:0}{1.1:R:3"
    assert.equal(1, status)
    assert.matches("4 bytes of noise.*wrong CRC at byte 17.*index 0 %(ping%).*cut short at byte 40", out)
  end)

  it("explains every vendor frame of a capture", function()
    local data = require "spec.support.data"
    local rows, capture = data.vectors "marathon-vendor.jsonl", {}
    if not rows then return pending "the vectors are absent" end
    for _, row in ipairs(rows) do capture[#capture + 1] = row.password == "two words" and row.hex or nil end
    local status, out = decode(table.concat(capture), "--hex", "--password", "two words")
    assert.same({ 0, #capture }, { status, select(2, out:gsub("CRC is right", "")) })
  end)
end)
