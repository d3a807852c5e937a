-- What a release has stored opens, whole. Each folder of stored/ was written by stored/write, in its own time.

local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local json = require "m2m.json"
local process = require "spec.support.process"
local support = require "spec.support"

local SAMPLES = "spec/release/stored/"

local function column(items, key)
  local values = {}
  for i, item in ipairs(items) do values[i] = item[key] end
  return values
end

local samples = {}
for _, name in ipairs(require("m2m.state.files").list(SAMPLES)) do samples[#samples + 1] = name ~= "write" and name or nil end

for _, name in ipairs(samples) do
  describe("the stored sample " .. name, function()
    local folder, fleet

    local function ask(route)
      local status, body = http.call(fleet.http, "GET", "/api/v1/" .. route)
      assert.equal(200, status)
      return body.items or body
    end

    local function history(path)
      return column(ask("devices/sample/history?path=" .. path), "value")
    end

    before_each(function()
      folder = support.folder()
      assert.equal(0, process.start { "cp", "-r", SAMPLES .. name .. "/.", folder, env = { LD_PRELOAD = false } }:wait())
      fleet = fleets.start { "--db", folder .. "/fleet.db" }
    end)

    it("has all of the fleet's history, commands, updates and maps", function()
      assert.same({ 1.5, math.maxinteger, "text", { hex = "FF" }, true, { 1, 2 }, ("long"):rep(100) }, history "b.sent")
      assert.equal(1800000001, ask("devices/sample/history?path=b.sent")[1].time)
      assert.equal("provisioned", ask("devices/sample").security.kind)
      local commands = ask "devices/sample/commands"
      assert.same({ 3, "b.version is read-only", "done" }, { #commands, commands[2].reason, commands[3].state })
      assert.same({ { device = "sample", state = "confirmed" } }, ask("updates/1").devices)
      assert.matches("message.keys.*setpoint", ask("shortcuts")[1].text)
    end)

    it("has the whole package of the fleet's update", function()
      fleet:stop()
      local package = fleets.open { db = folder .. "/fleet.db" }.store.updates:package(1)
      assert.is_nil(require("m2m.bundle.source").find_problem(package))
    end)

    it("has all of the device's records", function()
      local status, out = process.m2m("outbox", "export", "--state", folder .. "/state"):wait()
      local records = {}
      for line in out:gmatch "[^\n]+" do records[#records + 1] = assert(json.decode(line)) end
      assert.same({ 0, { "default", "manual" } }, { status, column(records, "policy") })
      assert.same({ { timestamp = 1800000100, kept = 1 }, { timestamp = 1800000101, kept = 2 } },
        { records[1].body, records[2].body })
      assert.same({ 3, "set_aside", 30 }, { #records, records[3].state, records[3].body.key30 })
    end)

    it("goes on where both ends stopped, with their key, the update and the leaf that persists", function()
      local device = process.start {
        process.M2M, "run", "device.lua", "--state", "state", "--update-key", "fleet.pub", "--", fleet.m3da, cwd = folder,
      }
      support.eventually(function() return #ask "devices/sample/values?prefix=b.kept" > 0 end, 20)
      assert.same({ 1 }, history "b.kept")
      -- No command can wait for over ten years, so a new one stands in for the stored one from then on.
      if ask("devices/sample/commands")[1].expires < os.time() then
        local command = { path = "@sys.commands.ReadNode", body = { ["1"] = "b" } }
        http.call(fleet.http, "POST", "/api/v1/devices/sample/commands", command)
      end
      support.eventually(function() return ask("devices/sample/commands")[1].state == "done" end, 20)
      assert.same({ { 72.5 }, { 2 } }, { history "b.setpoint", history "b.version" })
      assert.same({ 0, "", "" }, { device:stop() })
    end)
  end)
end
