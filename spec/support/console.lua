-- A fleet server with its console open in a browser, which all the tests of one file share.

local browser = require "spec.support.browser"
local busted = require "busted"
local fleets = require "spec.support.fleet"
local m2m = require "m2m"
local support = require "spec.support"
local uv = require "luv"

local console = { BOILER = "/#/devices/boiler-17" }

local page

--- In place of `it`. The test gets the page, and fails if that raised an error or broke its CSP.
function console.it(name, test)
  if browser.obstacle() then return busted.pending(("%s (%s)"):format(name, browser.obstacle())) end
  busted.it(name, function()
    page = page or browser.start()
    page:emulate(1200, 900, "light")
    support.after_test(function() page:open "about:blank" end)
    test(page)
    busted.assert.same({}, page:take_errors())
  end)
end

function console.quit()
  if page then page:quit() end
end

--- Gives a fleet, and its HTTP server.
function console.serve(args)
  local fleet = fleets.open()
  return fleet, assert(require("m2m.fleet.api").start(fleet, args or { http = "127.0.0.1:0" }))
end

--- Gives an uplink and its tree. Its temperature was 1 ten hours ago, and has risen by 1 each hour.
function console.boiler(fleet)
  local tree = m2m.tree {
    ["boiler.setpoint"] = { type = "f64", value = 60, writable = true, max = 90 },
    ["boiler.count"] = { type = "i64", value = 0, writable = true },
    ["boiler.name"] = { value = "east", writable = true },
    ["boiler.purge"] = { command = function(args) return "purged for " .. args.seconds end },
  }
  local uplink = fleets.device(fleet, "boiler-17", tree)
  for n = 1, 10 do assert(uplink:push("boiler", { temperature = n, timestamp = os.time() - (11 - n) * 3600 + 600 })) end
  assert(uplink:flush(10))
  return uplink, tree
end

--- Waits for a file that the browser saves, and takes its lines.
function console.downloaded(name)
  local path, lines = page.folder .. "/" .. name, {}
  support.eventually(function() return (uv.fs_stat(path) or { size = 0 }).size > 0 end)
  for line in io.lines(path) do lines[#lines + 1] = line end
  os.remove(path)
  return lines
end

return console
