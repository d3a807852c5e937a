-- The web console in Chromium, against a real server and real uplinks.

local Server = require "m2m.fleet.http"
local api = require "m2m.fleet.api"
local browser = require "spec.support.browser"
local console = require "spec.support.console"
local fleets = require "spec.support.fleet"
local process = require "spec.support.process"
local support = require "spec.support"
local updates = require "spec.support.updates"

teardown(console.quit)

describe("the console's list of devices", function()
  console.it("tells how to connect a first device, in commands that work", function(page)
    local fleet, http = console.serve()
    page:open(http.address)
    page:see(".welcome pre", fleet.addresses[1])
    page:emulate(360, 700, "light")
    page:await "return document.documentElement.scrollWidth <= 360"
    local words = {}
    for word in page:text(".welcome pre"):gmatch "%S+" do words[#words + 1] = word end
    local script = support.file("boiler.lua", page:text ".welcome pre ~ pre")
    assert.equal(0, process.m2m(table.unpack(words, 2)):wait())
    page:click(".devices a", "boiler-17")
    page:see(".tree a", "61.5")
    process.m2m("run", script)
    page:see(".tree a", "setpoint")
    page:see(".title", "connected")
  end)

  console.it("pages, searches, and goes back", function(page)
    local fleet, http = console.serve()
    for n = 1, 52 do assert(fleet:set_credentials(("meter-%02d"):format(n), { unsigned = true })) end
    page:open(http.address)
    page:see("main", "50 devices on this page")
    page:click(".pager a", "Next page")
    page:see("tbody tr:first-child", "meter-51")
    page:back()
    page:see("tbody tr:first-child", "meter-01")
    page:fill("[type=search]", "er-5")
    page:see("main", "3 devices matching")
    page:click("tbody a", "meter-52")
    page:see(".values", "no values yet")
    page:back()
    page:see("main", "3 devices matching")
    assert.equal("er-5", page:run "return document.querySelector('[type=search]').value")
  end)
end)

describe("the console", function()
  console.it("says when the server is gone, and catches up when it returns", function(page)
    local fleet, http = console.serve()
    console.boiler(fleet)
    page:open(http.address .. console.BOILER)
    page:see(".tree a", "temperature")
    http:close()
    page:see("#trouble", "cannot be reached")
    fleets.report(fleet, "boiler-17", "boiler", { missed = 41 })
    assert(api.start(fleet, { http = http.address:match "//(.*)" }))
    page:see(".tree a", "missed")
    page:await "return document.querySelector('#trouble').innerText === ''"
    fleets.report(fleet, "boiler-17", "boiler", { missed = 4242 })
    page:see(".tree a", "4242")
  end)

  console.it("asks for a token until it has the right one, and uses it for events and CSV", function(page)
    local token = "a-token-that-is-long-enough"
    local fleet, http = console.serve { http = "127.0.0.1:0", token = token }
    console.boiler(fleet)
    page:open(http.address .. console.BOILER)
    page:see "#token"
    page:press("wrong" .. browser.ENTER)
    page:see("dialog", "refused that token")
    page:press(token .. browser.ENTER)
    page:see(".history", "10 values")
    page:click("a", "CSV")
    assert.equal(1 + 10, #console.downloaded "boiler-17-boiler.temperature.csv")
    page:ask("POST", "/refresh")
    page:see(".tree a", "temperature")
    fleets.report(fleet, "boiler-17", "boiler", { temperature = 4242 })
    page:see(".tree a", "4242")
    page:click("button", "Forget token")
    page:see "#token"
  end)

  console.it("is closed to a page on another site, even one on loopback", function(page)
    local fleet, http = console.serve()
    local other = assert(Server.open({ scheme = "tcp", host = "127.0.0.1", port = 0 }, nil, function(exchange)
      exchange:respond(200, { ["Content-Type"] = "text/html" }, "<title>Another site</title>")
    end))
    page:open(other.address)
    assert.same({ "rejected", "rejected", "rejected" }, page:run([[
      const post = { method: "POST", mode: "no-cors", body: '{"settings": [{"key": "a.b", "value": 1}]}' };
      return Promise.allSettled([
        fetch(`${arguments[0]}/clients`), fetch(`${arguments[0]}/clients/d/data`, post),
        fetch(`${arguments[0]}/clients/d/data`, { ...post, referrerPolicy: "no-referrer" }),
      ]).then((all) => all.map(({ status }) => status))]], http.address))
    assert.same({ 3, 3 }, { http.counts.requests, http.counts.refusals })
    assert.same({}, (fleet:devices()))
    assert.matches("blocked by CORS", table.concat(page:take_errors()))
  end)

  console.it("follows an update to each device's outcome", function(page)
    local fleet, http = console.serve()
    console.boiler(fleet)
    assert(fleet:set_credentials("away-1", { unsigned = true }))
    page:open(http.address .. "/#/updates")
    page:see("main", "No updates yet")
    assert(fleet:start_update(updates.signer().sign("return", 7, "boiler"), { "boiler-17", "away-1" }))
    page:see(".update h2", "boiler, version 7")
    page:see(".update", "1 failed")
    page:click("summary", "2 devices")
    page:see("tbody tr:first-child", "boiler-17")
    page:see("tbody tr:last-child", "away-1")
  end)

  console.it("works by keyboard alone, with a name for each control", function(page)
    local fleet, http = console.serve()
    local _, tree = console.boiler(fleet)
    local function tab_to(selector)
      for _ = 1, 30 do
        page:press(browser.TAB)
        if page:run("return document.activeElement.matches(arguments[0])", selector) then return end
      end
      error("the keyboard never reached " .. selector)
    end
    page:open(http.address)
    page:see("tbody a", "boiler-17")
    tab_to "tbody a"
    page:press(browser.ENTER)
    page:see(".history", "10 values")
    assert.equal("boiler-17", page:run "return document.activeElement.innerText")
    tab_to "[name=path]"
    page:press("boiler.setpoint" .. browser.TAB .. "45" .. browser.ENTER)
    page:see("[role=status]", "Done")
    assert.equal(45, tree:get "boiler.setpoint")
    local labels = page:labels "a, button, input, summary, canvas"
    assert.is_true(#labels > 15)
    for _, label in ipairs(labels) do assert.matches("%w", label) end
  end)

  console.it("fits a phone, and has legible text in light and dark", function(page)
    local fleet, http = console.serve()
    local long = ("w"):rep(60)
    fleets.report(fleet, long, long, { [long] = long:rep(9), n = math.mininteger })
    assert(fleet:send(long, long, { [long] = long }))
    for hash, awaited in pairs { ["/#/"] = "tbody a", ["/#/devices/" .. long] = "canvas" } do
      page:open(http.address .. hash)
      for _, scheme in ipairs { "light", "dark" } do
        page:emulate(360, 700, scheme)
        page:see(awaited)
        page:await "return document.documentElement.scrollWidth <= 360"
        assert.same({}, page:run(updates.read "spec/support/contrast.js"))
      end
    end
  end)
end)
