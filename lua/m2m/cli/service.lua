-- What the commands that keep running share: they own the loop, and stop cleanly on a signal.

local loop = require "m2m.loop"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"

local service = {}

local driving = false

local function on_signal()
  if driving then return loop.stop() end
  -- The script is waiting in its main chunk, which nothing can return from.
  resources.close_all()
  os.exit(terminal.SUCCESS)
end

---A second signal takes its usual course, which ends even a script that never waits.
function service.prepare()
  loop.hosted = true
  for _, name in ipairs { "SIGINT", "SIGTERM" } do
    local signal = resources.handle(uv.new_signal())
    signal:start(uv.constants[name], on_signal)
    posix.catch_once(uv.constants[name])
    signal:unref()
  end
end

---Runs the loop until nothing is left, it is stopped, or a signal comes.
function service.run()
  collectgarbage() -- loading leaves garbage that an idle agent would never collect
  driving = true
  loop.drive()
  resources.close_all()
end

return service
