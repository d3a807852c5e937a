-- The console's page of one device, in Chromium: its values, history and commands.

local browser = require "spec.support.browser"
local bysant = require "m2m.bysant"
local console = require "spec.support.console"
local fleets = require "spec.support.fleet"
local support = require "spec.support"
local uv = require "luv"

local function submit(page, path, value)
  page:fill("[name=path]", path)
  page:fill("[name=value]", value)
  page:press(browser.ENTER)
end

local function plotted(page)
  return page:run "return Chart.getChart(document.querySelector('canvas')).data.datasets[0].data.map(({y}) => y)"
end

teardown(console.quit)

describe("the console's page of a device", function()
  console.it("shows values as they come, exactly, and asks for the rest", function(page)
    local fleet, http = console.serve()
    local uplink = console.boiler(fleet)
    page:open(http.address .. console.BOILER)
    page:see(".tree a", "temperature")
    fleets.report(fleet, "boiler-17", "exact",
      { big = math.maxinteger, odd = (1 << 53) + 1, whole = 1.0, sum = 0.1 + 0.2, text = "7" })
    page:see(".tree summary", "exact")
    assert.same({ "10", "9223372036854775807", "9007199254740993", "0.30000000000000004", '"7"', "1.0" },
      page:run "return [...document.querySelectorAll('.tree .value')].map((node) => node.innerText)")
    fleets.report(fleet, "boiler-17", "boiler", { temperature = -5, timestamp = os.time() - 86400 })
    page:click("button", "Ask the device")
    page:see(".tree a", '"east"')
    page:see(".values .outcome", "Done")
    assert.equal("10", page:text "[title='boiler.temperature'] .value")
    uplink:close()
    page:see(".title", "away")
  end)

  console.it("plots a range, exports it, and follows new values", function(page)
    local fleet, http = console.serve()
    console.boiler(fleet)
    page:open(http.address .. console.BOILER)
    page:see(".history", "10 values, from 1 to 10")
    assert.same(support.range(1, 10), plotted(page))
    page:click(".choices a", "6h")
    page:see(".history", "6 values, from 5 to 10")
    page:click("a", "CSV")
    assert.equal(1 + 6, #console.downloaded "boiler-17-boiler.temperature.csv")
    fleets.report(fleet, "boiler-17", "boiler", { temperature = 11 })
    page:see(".history", "7 values")
    assert.same(support.range(5, 11), plotted(page))
    page:back()
    page:see(".history", "11 values")

    fleets.report(fleet, "boiler-17", "boiler", { temperature = 99, timestamp = 1700000000 })
    page:click("button", "Custom")
    page:run [[const [from, to] = document.querySelectorAll("[type=datetime-local]");
      from.value = "2023-11-14T22:13"; to.value = "2023-11-14T22:14";]]
    page:click("button", "Show")
    page:see(".history", "1 value, from 99 to 99")
    assert.matches("from=1699999980&to=1700000040$", page:run "return location.hash")
  end)

  console.it("plots a boolean between false and true", function(page)
    local fleet, http = console.serve()
    local now = os.time()
    fleets.post(fleet, "boiler-17",
      { { path = "burner", body = { lit = { true, false, true }, timestamp = { now - 9000, now - 6000, now - 3000 } } } })
    page:open(http.address .. console.BOILER)
    page:see(".history", "3 values, 2 true")
    assert.same({ 1, 0, 1 }, plotted(page))
    assert.same({ "false", "true" },
      page:run "return Chart.getChart(document.querySelector('canvas')).scales.y.ticks.map(({label}) => label)")
  end)

  console.it("breaks its line at a null, and shows a value between two nulls as a dot", function(page)
    local fleet, http = console.serve()
    local levels, times = support.range(1, 60), {}
    for i = 1, 60 do times[i] = os.time() - (61 - i) * 1200 end
    levels[30], levels[32] = bysant.null, bysant.null
    fleets.post(fleet, "boiler-17", { { path = "tank", body = { level = levels, timestamp = times } } })
    page:open(http.address .. console.BOILER)
    page:see(".history", "58 values, from 1 to 60")
    assert.same({ { 29, 1, 28 }, { 31 } }, page:run [[
      const line = Chart.getChart(document.querySelector("canvas")).getDatasetMeta(0);
      const dots = line.data.filter((point) => !point.skip && point.options.radius > 0);
      return [line.dataset.segments.map(({ start, end }) => end - start + 1), dots.map((dot) => dot.$context.parsed.y)]
    ]])
  end)

  console.it("lists what it cannot plot, a page at a time", function(page)
    local fleet, http = console.serve()
    local uplink = console.boiler(fleet)
    for n = 1, 60 do assert(uplink:push("door", { state = "state " .. n, timestamp = os.time() - 100 + n })) end
    assert(uplink:flush(10))
    page:open(http.address .. console.BOILER .. "?path=door.state")
    page:see(".rows tr:first-child", '"state 60"')
    page:click("button", "Show older")
    page:see(".rows tr:last-child", '"state 1"')
    assert.equal(60, page:count ".rows tbody tr")
  end)

  console.it("names the package that plots need, and shows a table meanwhile", function(page)
    local fleet, http = console.serve()
    local before = os.getenv "XDG_DATA_DIRS" or ""
    uv.os_setenv("XDG_DATA_DIRS", support.folder())
    support.after_test(function() uv.os_setenv("XDG_DATA_DIRS", before) end)
    console.boiler(fleet)
    page:open(http.address .. console.BOILER)
    page:see(".history", "libjs-chart.js")
    assert.equal(10, page:count ".rows tbody tr")
  end)

  console.it("writes values and runs commands, and tells each outcome", function(page)
    local fleet, http = console.serve()
    local uplink, tree = console.boiler(fleet)
    page:open(http.address .. console.BOILER)
    for _, case in ipairs {
      { "boiler.count", "-9223372036854775807", -math.maxinteger }, { "boiler.name", "007", "007" },
      { "boiler.name", '"70"', "70" },
    } do
      submit(page, case[1], case[2])
      support.eventually(function() return tree:get(case[1]) == case[3] end)
      page:see("form .outcome", "Done")
    end
    submit(page, "boiler.setpoint", "91")
    page:see("form .outcome", "Failed: boiler.setpoint")
    page:click("label", "Run a command")
    submit(page, "boiler.purge", "{seconds")
    page:see("form .outcome", "not valid JSON")
    submit(page, "boiler.purge", '{"seconds": 3}')
    page:see("form .outcome", "Done: purged for 3")
    assert.equal(5, page:count ".recent li")

    uplink:close()
    page:see(".title", "away")
    page:press(browser.ENTER)
    page:see("form .outcome", "Queued")
    page:click(".recent button", "Cancel")
    page:see("form .outcome", "cancel")
    assert.equal(0, fleet:device("boiler-17").commands_waiting)
  end)

  console.it("queues a command once, if it is sent again after its answer was lost", function(page)
    local fleet, http = console.serve()
    assert(fleet:set_credentials("boiler-17", { unsigned = true }))
    page:open(http.address .. console.BOILER)
    page:see "[name=path]"
    page:run [[const real = fetch;
      window.fetch = async (url, options) => {
        const response = await real(url, options);
        if (options.method !== "POST") return response;
        window.fetch = real;
        throw new TypeError("lost");
      };]]
    submit(page, "boiler.setpoint", "70")
    page:see("form .outcome", "Send it again")
    for count = 1, 2 do
      page:press(browser.ENTER)
      page:see("form .outcome", "Queued")
      assert.equal(count, #fleet:commands "boiler-17")
    end
  end)

  console.it("keeps whatever a device sends as text", function(page)
    local fleet, http = console.serve()
    local markup = "<img src=x onerror=alert(1)>"
    local ids = { ["é\xff"] = "\\xFF" }
    for _, id in ipairs { markup, "__proto__", "..", "a/b?c=%41#&'" } do ids[id] = id end
    page:open(http.address)
    for id in pairs(ids) do
      fleets.report(fleet, id, "__proto__.constructor",
        { [markup] = markup, list = { bysant.map { __proto__ = 1 }, 2 } })
    end
    for _, shown in pairs(ids) do
      page:click("nav a", "Devices")
      page:click("tbody a", shown)
      page:see("h1", shown)
      page:see(".tree summary", "__proto__")
      page:see(".tree a", '[{"__proto__": 1}, 2]')
      page:click(".tree a", markup)
      page:see(".rows td", markup)
      assert.equal(0, page:count "main img")
    end
  end)

  console.it("finds a value among more than it shows", function(page)
    local fleet, http = console.serve()
    local body = {}
    for n = 1, 510 do body[("v%03d"):format(n)] = n end
    fleets.report(fleet, "boiler-17", "many", body)
    page:open(http.address .. console.BOILER)
    page:see(".values", "Showing 500 values")
    page:fill("[type=search]", "many.v51")
    page:see(".tree a", "v510")
    assert.equal(1, page:count ".tree a")
  end)
end)
