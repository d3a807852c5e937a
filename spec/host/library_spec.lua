-- Runs each case of the C programs beside this file, in a process of its own.

local process = require "spec.support.process"
local support = require "spec.support"

local function environment_for(case)
  local env = { LUA_PATH_5_4 = false, LUA_CPATH_5_4 = false, M2M_LOG = false }
  if case:find "decimal_comma" then
    env.LOCPATH, env.LSAN_OPTIONS = support.folder(), "detect_leaks=0" -- setlocale leaks its LOCPATH
    assert.equal(0, process.start {
      "localedef", "-i", "fr_FR", "-f", "ISO-8859-1", env.LOCPATH .. "/fr_FR", env = { LD_PRELOAD = false },
    }:wait(60))
  end
  -- Lua never finalizes an object that is made while it closes, so luv cannot free such a handle.
  if case:find "finalizer_that_closes" then env.LSAN_OPTIONS = "detect_leaks=0" end
  return env
end

for _, subject in ipairs { "instance", "tree", "loop", "memory" } do
  local program = support.BUILD .. "/spec/host/" .. subject
  local listing = assert(io.popen(("'%s'"):format(program)))
  local cases = listing:read "a"
  assert(listing:close() and cases ~= "", program .. " has no cases")

  describe("libm2m's " .. subject, function()
    for case in cases:gmatch "%S+" do
      it(case:gsub("_", " "), function()
        local status, out, err = process.start { program, case, env = environment_for(case) }:wait(150)
        assert.same({ 0, "passed\n" }, { status, out }, err)
      end)
    end
  end)
end
