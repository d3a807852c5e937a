-- The least agent that has a control socket, a shell and a watchdog. Its argument is Lua to run before the loop.

local control = require "m2m.agent.control"
local directory = require "m2m.state.directory"
local m2m = require "m2m"
local service = require "m2m.cli.service"
local shell = require "m2m.agent.control.shell"

io.stdout:setvbuf "line"
service.prepare()
local dog = require("m2m.agent.watchdog").start()
local handlers = {}
local globals = setmetatable({ dog = dog, handlers = handlers, pid = math.floor(require("luv").os_getpid()) }, { __index = _G })
local conveniences = { m2m = m2m, tree = m2m.tree { ["boiler.setpoint"] = 60 } }
handlers.shell = shell.handler(function() return globals, conveniences end)
assert(control.listen(assert(directory.acquire()), handlers))
local idle = m2m.every(3600, function() end)
globals.idle, globals.m2m = idle, m2m
assert(load(arg[1] or "", "=script", "t", globals))()
if dog then dog.ready() end
print(("ready %d"):format(globals.pid))
service.run()
if dog then dog.stopping() end
print "stopped"
