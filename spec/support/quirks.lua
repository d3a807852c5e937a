-- A system with faults, for a child process: see quirks.c.

local support = require "spec.support"

--- Adds what preloads it to an environment.
return function(env)
  local library = support.folder() .. "/quirks.so"
  assert(os.execute("env -u LD_PRELOAD cc -shared -fPIC spec/support/quirks.c -ldl -o " .. library))
  env.LD_PRELOAD = ("%s %s"):format(os.getenv "LD_PRELOAD" or "", library)
  return env
end
