local files = require "m2m.state.files"
local keys = require "m2m.bundle.keys"
local packages = require "m2m.bundle.format"
local process = require "spec.support.process"
local support = require "spec.support"
local updates = require "spec.support.updates"
local uv = require "luv"

describe("m2m keygen and sign", function()
  local folder

  local function m2m(...) return process.start { process.M2M, cwd = folder, ... }:wait() end
  local function read(name) return updates.read(folder .. "/" .. name) end
  local function write(name, bytes) updates.write(folder .. "/" .. name, bytes) end

  local function openssl(line)
    local status, out, err = process.start { "sh", "-c", "openssl " .. line, cwd = folder, env = { LD_PRELOAD = false } }:wait()
    assert(status == 0, err)
    return out
  end

  local function open(package, key)
    return assert(packages.open(read(package), assert(keys.load_public_key(folder .. "/" .. (key or "k.pub")))))
  end

  local function refuses(status, words, ...)
    local actual, _, err = m2m(...)
    assert.matches(words, err, 1, true)
    assert.equal(status, actual)
  end

  before_each(function()
    folder = support.folder()
    assert.same({ 0, "k.key\nk.pub\n", "" }, { m2m("keygen", "k") })
    write("s.lua", "return 1\n")
  end)

  it("keeps the private key from others, and never overwrites either half", function()
    assert.equal("600", ("%o"):format(uv.fs_stat(folder .. "/k.key").mode & 511))
    local private, public = read "k.key", read "k.pub"
    refuses(1, "never overwritten", "keygen", "k")
    assert.equal(private, read "k.key")
    os.remove(folder .. "/k.key")
    refuses(1, "k.pub: file already exists", "keygen", "k")
    assert.same({ public }, { read "k.pub", (uv.fs_stat(folder .. "/k.key")) })
    refuses(1, "no such file", "keygen", "none/k")
  end)

  it("writes keys and signatures that openssl reads, in the documented layout", function()
    assert.equal(read "k.pub", openssl "pkey -in k.key -pubout")
    assert.same({ 0, "s-258.m2u\n", "" }, { m2m("sign", "s.lua", "--key", "k.key", "--version", "258", "--name", "ab") })
    local package, key_id = read "s-258.m2u", openssl "pkey -pubin -in k.pub -outform DER | openssl dgst -sha256 -binary"
    local signed = "M2MUPDT\1" .. key_id:sub(1, 8) .. "\0\0\0\0\0\0\1\2" .. "\0\0\0\9" .. "\2ab" .. "return 1\n"
    assert.equal(signed .. string.char(#package - #signed - 1), package:sub(1, #signed + 1))
    write("signed", signed)
    write("signature", package:sub(#signed + 2))
    assert.equal("Verified OK\n", openssl "dgst -sha256 -verify k.pub -signature signature signed")
    write("theirs", signed .. ("s1"):pack(openssl "dgst -sha256 -sign k.key signed"))
    assert.same({ version = 258, source = "return 1\n" }, open "theirs")
  end)

  it("signs with openssl's keys, and names what is wrong with one of no use", function()
    for _, line in ipairs { "ecparam -genkey -name prime256v1", "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256" } do
      write("o.key", openssl(line))
      write("o.pub", openssl "pkey -in o.key -pubout")
      assert.equal(0, m2m("sign", "s.lua", "--key", "o.key", "--version", "1", "--output", "p"))
      assert.equal(1, open("p", "o.pub").version)
    end
    for _, case in ipairs {
      { "another kind", openssl "ecparam -genkey -name secp256k1" }, { "P-256", openssl "genpkey -algorithm ed25519" },
      { "another kind", openssl "genrsa 1024" }, { "passphrase", openssl "pkey -in k.key -aes128 -passout pass:word" },
      { "passphrase", openssl "ec -in k.key -aes128 -passout pass:word" }, { "is a public key", read "k.pub" },
      { "damaged", (read "k.key":gsub("\n....", "\n", 1)) }, { "damaged", read "k.key":sub(1, 99) }, { "no private key", "" },
    } do
      write("bad.key", case[2])
      refuses(1, case[1], "sign", "s.lua", "--key", "bad.key", "--version", "1")
    end
    assert.matches("k.key: this is a private key", support.fails("malformed", keys.load_public_key(folder .. "/k.key")))
    support.fails("not_found", keys.load_public_key(folder .. "/none"))
    support.fails("storage", keys.load_public_key(folder))
  end)

  it("takes keys and scripts as editors save them, and keeps the numbers of lines", function()
    write("w.key", "\u{FEFF}my key\r\n" .. read "k.key":gsub("\n", " \r\n  "))
    write("w.pub", "\xff\xfe" .. read "k.pub":gsub("\n", "\r\n"):gsub(".", "%0\0"))
    write("w.lua", "\u{FEFF}#!/usr/bin/env m2m\r\n\r\nreturn debug.getinfo(1).currentline\r\n")
    assert.equal(0, m2m("sign", "w.lua", "--key", "w.key", "--version", "1"))
    assert.equal(3, load(open("w-1.m2u", "w.pub").source, "w", "t")())
  end)

  it("refuses what no device would run, and writes nothing", function()
    for words, script in pairs {
      ["bad.lua:2:"] = "\nend", bytecode = string.dump(load "return"), ["UTF-16"] = "\xff\xfer\0", empty = "",
      ["1 MiB"] = updates.script((1 << 20) + 1), ["a package already"] = updates.signer().sign("return", 1),
    } do
      write("bad.lua", script)
      refuses(1, words, "sign", "bad.lua", "--key", "k.key", "--version", "1")
    end
    for _, version in ipairs { "0", "1.2", "9007199254740992" } do
      refuses(2, "is not a whole number", "sign", "s.lua", "--key", "k.key", "--version", version)
    end
    refuses(2, "1 to 64 bytes", "sign", "s.lua", "--key", "k.key", "--version", "1", "--name", "")
    for _, output in ipairs { "./s.lua", "k.key" } do
      refuses(2, "another --output", "sign", "s.lua", "--key", "k.key", "--version", "1", "--output", output)
    end
    refuses(1, "No space left", "sign", "s.lua", "--key", "k.key", "--version", "1", "--output", "/dev/full")
    assert.same({ "bad.lua", "k.key", "k.pub", "s.lua" }, files.list(folder))
  end)
end)
