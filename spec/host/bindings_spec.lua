-- Runs each case of bindings.lua short of memory, in a process of its own.

local process = require "spec.support.process"
local support = require "spec.support"

local SCRIPT = "spec/host/bindings.lua"

describe("the bindings, as each allocation fails in turn,", function()
  for _, case in ipairs(dofile(SCRIPT)) do
    it("leak nothing and give no wrong result: " .. case, function()
      local program = support.BUILD .. "/spec/host/bindings"
      local status, out, err = process.start { program, SCRIPT, case, env = { FOLDER = support.folder() } }:wait(150)
      assert.equal(0, status, err)
      assert.is_true(tonumber(out:match "^(%d+) rounds\n$") > 20)
    end)
  end
end)
