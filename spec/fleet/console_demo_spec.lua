-- The console's files, and `m2m demo --console`.

local asset = require("m2m.fleet.console").asset
local console = require "spec.support.console"
local files = require "m2m.state.files"
local process = require "spec.support.process"
local support = require "spec.support"
local uv = require "luv"

--- Gives the demo, its URL, its temporary directory, and the file where a stand-in xdg-open writes.
local function start_demo(display)
  local opener, temporary = support.file("xdg-open", '#!/bin/sh\necho "$1" >"$0.url"\n'), support.folder()
  assert(uv.fs_chmod(opener, tonumber("700", 8)))
  local demo = process.start { process.M2M, "demo", "--console", env = {
    TMPDIR = temporary, DISPLAY = display, WAYLAND_DISPLAY = false, PATH = opener:match "(.*)/" .. ":" .. os.getenv "PATH",
  } }
  return demo, demo:await("out", "(http://127.0.0.1:%d+/)\n"), temporary, opener .. ".url"
end

teardown(console.quit)

describe("the console's files", function()
  it("are served with their types, and no others are", function()
    assert.equal("text/html; charset=utf-8", select(2, asset "/"))
    assert.equal("text/javascript; charset=utf-8", select(2, asset "/console/main.js"))
    for _, path in ipairs { "", "/console/", "/console/none.js", "/console/../init.lua", "/console/main.js\0", "/main.js" } do
      assert.is_nil((asset(path)))
    end
  end)
end)

describe("m2m demo --console", function()
  it("opens a browser on a desktop, and leaves nothing after Ctrl-C", function()
    local demo, url, temporary, opened = start_demo ":99"
    support.eventually(function() return files.read(opened, 100) == url .. "\n" end)
    assert.equal(1, #files.list(temporary))
    assert.equal(0, demo:stop "sigint")
    assert.same({}, files.list(temporary))
  end)

  console.it("shows devices that have a past, and obey", function(page)
    local demo, url, _, opened = start_demo(false)
    page:open(url)
    page:see("main", "5 devices")
    page:see("tbody tr:last-child", "away")
    page:click("tbody a", "pump-4")
    page:await "return /7\\d\\d values/.test(document.querySelector('.history')?.innerText)"
    page:fill("[name=path]", "pump.speed")
    page:fill("[name=value]", "0")
    page:click("button", "Write")
    page:await "return document.querySelector('[title=\"pump.flow\"] .value').innerText === '0.0'"
    assert.equal(0, demo:stop())
    assert.is_nil((uv.fs_stat(opened)))
  end)
end)
