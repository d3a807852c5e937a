-- m2m demo --console: a fleet server and a few simulated devices, on loopback, until a signal comes.

local interrupt = require "m2m.loop.interrupt"
local loop = require "m2m.loop"
local resources = require "m2m.loop.resources"
local service = require "m2m.cli.service"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"

---@param name string
---@return boolean
local function is_set(name)
  return (os.getenv(name) or "") ~= ""
end

---Without a desktop, xdg-open would start a text browser in this terminal.
---@param url string
local function open_on_desktop(url)
  if not (is_set "DISPLAY" or is_set "WAYLAND_DISPLAY") then return end
  local opener
  local function on_exit() resources.close_handle(opener) end
  -- Detached, so that Ctrl-C here leaves the browser running.
  opener = uv.spawn("xdg-open", { args = { url }, detached = true }, on_exit)
  if opener then resources.handle(opener):unref() end
end

---@param folder string
---@return integer status
return function(folder)
  if not package.searchpath("m2m.fleet", package.path) then
    return terminal.fail "the console is part of the fleet server: install the package or the rock m2m-fleet"
  end
  service.prepare()
  interrupt.on_signal("SIGHUP", loop.stop) -- a closed terminal must not leave the data behind
  local fleet, problem = require("m2m.fleet").open {
    db = folder .. "/fleet.db", listen = { "tcp://127.0.0.1:0" },
  }
  if not fleet then return terminal.fail(problem) end
  local api
  api, problem = require("m2m.fleet.api").start(fleet, { http = "127.0.0.1:0" })
  if not api then return terminal.fail(problem) end
  local started, count = pcall(require("m2m.cli.demo.devices").start, fleet.addresses[1])
  if not started then return terminal.fail("the demo failed: " .. tostring(count)) end
  terminal.say("%d simulated devices report to a fleet server on %s.", count, fleet.addresses[1])
  terminal.say("On boiler-17, try writing 75 to boiler.setpoint, or running boiler.purge.")
  terminal.say("\nThe console is at %s/\n\nCtrl-C ends the demo, and removes its data.", api.address)
  open_on_desktop(api.address .. "/")
  service.run()
  return terminal.SUCCESS
end
