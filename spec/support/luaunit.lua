-- Runs a table of test functions with luaunit, and exits through the collector so that leaks show.

local lu = require "luaunit"

return function(tests)
  local runner = lu.LuaUnit.new()
  runner:setOutputType "tap"
  runner:runSuiteByInstances { { "tests", tests } }
  os.exit(runner.result.notSuccessCount == 0, true)
end
