-- tools/typecheck and tools/install-luals, on workspaces of a few lines.

local building = require "spec.support.building"
local files = require "spec.support.text_files"
local luals = require "spec.types.luals"
local support = require "spec.support"
local uv = require "luv"

local OLD = [[
local old = {}
---@param count integer
function old.add(count) return count + 1 end
old.add "exempt"
return old
]]

local GOOD = [[
---@param names string[]
local function sort(names)
  table.sort(names, function(a, b) return #a < #b end)
end
sort {}
require("old").add(1)
return sort
]]

local function workspace(texts)
  local folder = luals.write({
    [".luarc.json"] = files.read ".luarc.json", ["tools/untyped.txt"] = "lua/old.lua\n", ["lua/old.lua"] = OLD,
  }, assert(uv.fs_mkdtemp(support.folder() .. "/é 100% XXXXXX")))
  return luals.write(texts, folder)
end

local function typecheck(folder, env, ...)
  return luals.run(folder, { uv.exepath(), luals.ROOT .. "/tools/typecheck", ... }, env)
end

--- Gives a PATH on which a shell script stands in for a program.
local function stand_in(name, script)
  return luals.write { [name] = "#!/bin/sh\n" .. script }
end

describe("tools/typecheck", function()
  luals.it("passes a sound new file beside a wrong exempt one, and writes only below build/", function()
    local folder = workspace { ["lua/good.lua"] = GOOD, ["spec/wrong.lua"] = OLD, ["fuzz/wrong.lua"] = OLD }
    local listing = "find \"$1\" -name build -prune -o -type f -print | sort"
    local before = building.shell(listing, folder)
    assert.same({ 0, "Lua's types: 1 checked, 1 exempt, warnings: 0\n", "" }, { typecheck(folder) })
    assert.equal(before, (building.shell(listing, folder)))

    local status, out = typecheck(folder, {}, "--all")
    assert.equal(0, status)
    assert.matches("\nlua/old.lua:4: [^\n]*param%-type%-mismatch", out)
  end)

  luals.it("fails each kind of wrong new file, with its path and line", function()
    local status, out = typecheck(workspace {
      ["bench/bare.lua"] = "---It has only a comment.\nlocal function double(n) return 2 * n end\nreturn double\n",
      ["bin/command"] = "#!/usr/bin/env lua5.4\nprint(('x'):uper())\n",
      ["examples/script.lua"] = "require('m2m').sleep 'long'\n",
      ["lua/call.lua"] = "local old = require 'old'\nold.add 'one'\n",
      ["lua/half.lua"] = "---@param a integer\nlocal function show(a, b) print(a, b) end\nreturn show\n",
      ["lua/silenced.lua"] = "---@diagnostic disable\nprint(missing)\n",
      ["tools/syntax.lua"] = "local = 1\n",
      ["types/m2m/init.lua"] = "---@meta m2m\n---@type {sleep: fun(seconds: number), tree: Missing}\nlocal m2m\nreturn m2m\n",
    })
    assert.equal(1, status)
    for _, expected in ipairs {
      "bench/bare.lua:2: double has no @param", "bin/command:2: [^\n]*undefined%-field",
      "lua/call.lua:2: [^\n]*param%-type%-mismatch", "lua/half.lua:2: [^\n]*incomplete%-signature%-doc",
      "lua/silenced.lua:1: The checker passed over", "tools/syntax.lua:1: ",
      "examples/script.lua:1: [^\n]*param%-type%-mismatch", "types/m2m/init.lua:2: [^\n]*undefined%-doc%-name",
    } do
      assert.matches("\n" .. expected, "\n" .. out)
    end
    assert.not_matches("old.lua", out)
  end)

  local REPORT = "echo '[]' >report.json\n"
  for name, case in pairs {
    ["is killed"] = { REPORT .. "kill -9 $$", "crashed" },
    ["writes no report"] = { "exit 0", "crashed" },
    ["prints a traceback and exits with 0"] = { REPORT .. "echo 'stack traceback:'", "crashed" },
    ["logs an error"] = { REPORT .. "mkdir log; echo '[12:00:00.000][error]' >log/workspace.log", "crashed" },
    ["checks nothing"] = { REPORT, "lua/good.lua:1: The checker passed over" },
  } do
    building.it("fails if the checker " .. name, "true", function()
      local path = stand_in("lua-language-server", case[1]) .. ":" .. luals.PATH
      local status, out, err = typecheck(workspace { ["lua/good.lua"] = GOOD }, { PATH = path })
      assert.equal(1, status)
      assert.matches(case[2], out .. err)
    end)
  end

  luals.it("fails if it finds no file to check", function()
    local status, _, err = typecheck(workspace {})
    assert.equal(1, status)
    assert.matches("nothing was checked", err)
  end)

  building.it("says that the checker is missing, and fails for that only under M2M_ALL_TOOLS", "true", function()
    for required, expected in pairs { [false] = { 0, "NOT checked" }, ["1"] = { 1, "is required" } } do
      local status, _, err = typecheck(workspace {}, { PATH = support.folder(), M2M_ALL_TOOLS = required })
      assert.equal(expected[1], status)
      assert.matches(expected[2] .. ".*tools/install%-luals", err)
    end
  end)
end)

describe("tools/install-luals", function()
  local function install(path)
    local folder = support.folder()
    building.shell('ln -s "$(command -v rm)" "$1"', path)
    local status, _, err = luals.run(folder, { luals.ROOT .. "/tools/install-luals" }, { PATH = path })
    return status, err, assert(uv.fs_realpath(folder))
  end

  building.it("has micromamba install one version into build/", "true", function()
    local status, err, folder = install(stand_in("micromamba", 'echo "$*"'))
    assert.equal(0, status)
    assert.matches(("\ncreate -y -p %s/build/luals -c conda-forge --override-channels "):format(folder), err, 1, true)
    assert.matches(" lua%-language%-server=%d+%.%d+%.%d+\n$", err)
  end)

  building.it("needs micromamba only if the checker is not on PATH", "true", function()
    assert.equal(0, (install(stand_in("lua-language-server", ""))))
    local status, err = install(support.folder())
    assert.equal(1, status)
    assert.matches("neither is micromamba", err)
  end)
end)
