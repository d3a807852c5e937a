local files = require "spec.support.text_files"
local json = require "m2m.json"
local process = require "spec.support.process"
local support = require "spec.support"
local uv = require "luv"

local function write(path, text)
  assert(assert(io.open(path, "w")):write(text)):close()
end

--- As a user has it: with no path to our modules.
local function m2m(cwd, ...)
  local env = { LUA_PATH = false, LUA_CPATH = false, LUA_PATH_5_4 = false, LUA_CPATH_5_4 = false }
  return process.start { cwd = cwd, env = env, process.M2M, ... }:wait()
end

local function new_application()
  local parent = support.folder()
  assert.equal(0, (m2m(parent, "new", "my apps/pump/")))
  return parent .. "/my apps/pump"
end

describe("m2m new", function()
  it("starts an application that passes its tests and m2m check, and whose editor finds the types", function()
    local folder = new_application()
    for _, run in ipairs { { folder, "test" }, { "/", "test", folder }, { folder .. "/spec", "test", "main_spec.lua" } } do
      local status, out = m2m(table.unpack(run))
      assert.same({ 0, "4" }, { status, out:match "(%d+) successes" }, out)
    end
    assert.matches("alarm.high", (select(2, m2m(folder, "check", "."))))
    assert.truthy(uv.fs_stat(json.decode(files.read(folder .. "/.luarc.json"))["workspace.library"][1] .. "/m2m/test.lua"))
  end)

  it("overwrites nothing, and leaves nothing if it fails", function()
    for name, message in pairs { [".luarc.json"] = "already exists", spec = "spec is not a folder" } do
      local folder = support.folder()
      write(folder .. "/" .. name, "mine")
      local status, _, err = m2m(folder, "new", ".")
      assert.same({ 1, "mine" }, { status, files.read(folder .. "/" .. name) })
      assert.matches(message, err)
      assert.is_nil(uv.fs_stat(folder .. "/main.lua"))
    end
  end)
end)

describe("m2m test", function()
  it("insulates files that each load m2m, and passes options to busted", function()
    local folder = new_application()
    write(folder .. "/null.lua", "local m2m = require 'm2m' m2m.tree { null = { command = function() return m2m.null end } }")
    for _, name in ipairs { "a", "z" } do
      write(("%s/spec/%s_spec.lua"):format(folder, name), [[
        local m2m, test = require "m2m", require "m2m.test"
        it("has the same null and its own loop", function()
          local simulation = test.load "."
          assert.equal(m2m.null, test.load("null.lua").tree:call "null")
          simulation:advance(60)
          m2m.sleep(0.001)
          assert.is_table(require "sensor")
        end)
      ]])
    end
    local status, out = m2m(folder, "test", ".", "--", "--output=TAP")
    assert.same({ 0, "1..6" }, { status, out:match "1%.%.%d+" }, out)
  end)

  it("exits with 1 and the script's traceback, however many tests fail", function()
    local folder = new_application()
    write(folder .. "/spec/many_spec.lua", "for i = 1, 252 do it('fails', function() error 'no' end) end")
    write(folder .. "/main.lua", files.read(folder .. "/main.lua") .. "m2m.after(1, function() error 'broken' end)")
    local status, out = m2m(folder, "test")
    assert.same({ 1, "256" }, { status, out:match "(%d+) errors" })
    assert.matches("main.lua:%d+: broken\nstack traceback:", out)
  end)

  it("fails where there is no test", function()
    local folder = support.folder()
    assert.equal(1, (m2m(folder, "test")))
    assert.same({ 1, "", "m2m: missing: no such file or folder\n" }, { m2m(folder, "test", "missing") })
  end)
end)

describe("m2m.test", function()
  it("works from luaunit", function()
    local status, out = process.lua(([[
      local lu, test = require "luaunit", require "m2m.test"
      function test_limit()
        local simulation <close> = test.load(%q)
        simulation:advance(60)
        lu.assertEquals(simulation.tree:get "set", { limit = 4 })
      end
      os.exit(lu.LuaUnit.run(), true)
    ]]):format(new_application())):wait()
    assert.same({ 0, "1" }, { status, out:match "(%d+) success" }, out)
  end)
end)
