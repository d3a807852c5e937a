local check = require "m2m.base.check"
local keys = require "m2m.bundle.keys"
local packages = require "m2m.bundle.format"
local process = require "spec.support.process"
local sources = require "m2m.bundle.source"
local support = require "spec.support"
local updates = require "spec.support.updates"
local uv = require "luv"

describe("m2m sign, of a folder,", function()
  local signer, parent, folder

  local function sign(path, ...)
    return process.start { process.M2M, "sign", path, "--key", signer.secret_file, "--version", "3", cwd = parent, ... }:wait()
  end

  local function signed_files()
    local package, found = updates.read(parent .. "/app-3.m2u"), {}
    assert.is_nil(sources.find_problem(package))
    for _, file in ipairs(assert(packages.open(package:sub(1, packages.front_size(package)), signer.key)).manifest.files) do
      found[#found + 1] = file.path .. (file.is_executable and "*" or "")
    end
    return found
  end

  local function refuses(words)
    local status, out, err = sign "app"
    assert.matches(words, err)
    assert.same({ 1, "" }, { status, out, (uv.fs_stat(parent .. "/app-3.m2u")) })
  end

  before_each(function()
    updates.skip_syncs()
    signer, parent = updates.signer(), support.folder()
    folder = updates.folder({ ["main.lua"] = "return 1" }, parent .. "/app")
  end)

  it("leaves out tests, hidden files, backups, packages and state, and follows a link inside it", function()
    updates.folder({
      ["lib/a.lua"] = "return '-----BEGIN EC PRIVATE KEY-----'", ["run.sh"] = "", ["lib/a_spec.lua"] = "", ["b_test.lua"] = "",
      ["spec/x"] = "", ["test/x"] = "", ["tests/x"] = "", [".git/x"] = "", ["lib/.key"] = updates.read(signer.secret_file),
      ["main.lua~"] = "", ["old.m2u"] = "", ["state/control.lock"] = "", ["state/state.db"] = "",
    }, folder)
    assert(uv.fs_chmod(folder .. "/run.sh", 448) and uv.fs_symlink("lib/a.lua", folder .. "/link.lua"))
    assert.same({ 0, "app-3.m2u\n", "" }, { sign "app/" })
    assert.same({ "lib/a.lua", "link.lua", "main.lua", "run.sh*" }, signed_files())
  end)

  it("leaves out the log of an agent whose state is in the folder itself", function()
    updates.folder({ ["control.lock"] = "", ["recent.log"] = "", ["recent.log.1"] = "" }, folder)
    assert.same({ 0, "app-3.m2u\n", "" }, { sign "app/" })
    assert.same({ "main.lua" }, signed_files())
  end)

  it("refuses a private key in any form, wherever it is in a file", function()
    local pem = updates.read(signer.secret_file)
    for _, bytes in ipairs {
      pem, ("x"):rep((64 << 10) - 20) .. pem, ("return %q"):format(pem), "\xff\xfe" .. pem:gsub(".", "%0\0"),
      keys.load_private_key(signer.secret_file).private,
    } do
      updates.folder({ ["etc/secret"] = bytes }, folder)
      refuses "app/etc/secret: it holds a private key"
    end
  end)

  it("refuses links that leave it or loop, and what no device would run", function()
    for target, words in pairs {
      [signer.key_file] = "leaves the folder", ["."] = "holds it", [".."] = "holds it", none = "no such",
      [updates.folder { a = "" }] = "leaves the folder",
    } do
      assert(uv.fs_symlink(target, folder .. "/link"))
      refuses("app/link: .*" .. words)
      os.remove(folder .. "/link")
    end
    for name, case in pairs { ["a.lua"] = { "\nend", "app/a.lua:2:" }, ["a\nb"] = { "", "control character" } } do
      updates.folder({ [name] = case[1] }, folder)
      refuses(case[2])
      os.remove(folder .. "/" .. name)
    end
    assert.equal(2, (sign("app", "--output", "app/main.lua")))
    local huge = assert(uv.fs_open(folder .. "/huge", "w", 384))
    assert(uv.fs_ftruncate(huge, 64 << 20) and uv.fs_close(huge))
    refuses "at most 64 MiB"
    os.remove(folder .. "/main.lua")
    refuses "app/main.lua: no such file"
  end)

  it("warns of a required file that is not in the package, as it does for a single script", function()
    local neighbours = { ["self_test.lua"] = "", ["lib/init.lua"] = "", ["old.lua"] = "" }
    local main = "require 'm2m' require('lib')\n-- require 'old'\npcall(require, 'self_test')"
    updates.folder(check.merge(neighbours, { ["main.lua"] = main }), folder)
    assert.same({ 0, "app-3.m2u\n", "m2m: warning: app/main.lua requires app/self_test.lua, which is left out as a test\n" },
      { sign "app" })
    local status, _, err = sign "app/main.lua"
    assert.same({ 0, "app/lib/init.lua\napp/self_test.lua\n" },
      { status, (err:gsub("m2m: warning: app/main.lua requires (%S+), which is not in the package[^\n]*", "%1")) })
    assert.equal("M2MUPDT\1", updates.read(folder .. "/main-3.m2u"):sub(1, 8))
  end)
end)
