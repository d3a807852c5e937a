-- The examples that read equipment through m2m.net and m2m.process.

local collector = require "spec.support.collector"
local process = require "spec.support.process"
local pty = require "spec.support.pty"
local support = require "spec.support"
local uv = require "luv"

describe("the NMEA example", function()
  it("takes the position from sentences whose checksum is right", function()
    local path, state = support.folder() .. "/tty", support.folder()
    local receiver = pty.plug(path)
    local server = collector()
    local agent = process.m2m("run", "examples/nmea.lua", "--state", state, "--", "serial://" .. path, server.address)
    support.eventually(function() return server.messages[1] end)
    receiver:send(table.concat({
      "$GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W*6A",
      "$GPRMC,123519,A,5807.038,N,01131.000,E,022.4,084.4,230394,003.1,W*6A",
      "\0\xff noise",
      "$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47\r\n",
    }, "\r\n"))
    local function get(name)
      return require("spec.support.agent").evaluate({ state = state }, ("tree:get 'gps.%s'"):format(name))
    end
    support.eventually(function() return get "satellites" == "8" end)
    assert.same({ "true", "2", "545.4" }, { get "fix", get "damaged", get "altitude" })
    assert.near(48.1173, tonumber(get "latitude"), 1e-6)
    assert.near(11.516667, tonumber(get "longitude"), 1e-6)
    assert.same({ 0, "", "" }, { agent:stop() })
  end)
end)

describe("the example of digital inputs", function()
  -- By version: what gpioget and gpiomon must be given, and how a falling edge is written.
  local VERSIONS = {
    ["1.6.3"] = { get = "chip 17 27", monitor = "--line-buffered --format=%o %e chip 17 27", falling = 0 },
    ["2.1.2"] = { get = "--numeric --chip chip 17 27", monitor = "--format=%o %e --chip chip 17 27", falling = 2 },
  }

  local function install(name, script)
    local path = support.file(name, "#!/bin/sh\n" .. script)
    assert(uv.fs_chmod(path, tonumber("755", 8)))
    return path:match "^(.*)/"
  end

  for version, tools in pairs(VERSIONS) do
    it("reports the levels and each edge with libgpiod " .. version, function()
      local events = support.file("events", "")
      local path = ("%s:%s:%s"):format(
        install("gpioget", ('[ "$*" = "%s" ] && echo 0 1'):format(tools.get)),
        install("gpiomon", ([[
          [ "$*" = --version ] && exec echo "gpiomon (libgpiod) v%s"
          [ "$*" = "%s" ] && exec tail -n +1 -s 0.02 -f %s]]):format(version, tools.monitor, events)),
        os.getenv "PATH")
      local server = collector()
      local agent = process.start {
        process.M2M, "run", "examples/inputs.lua", "--", "chip", server.address, env = { PATH = path },
      }
      local function await(door, float)
        support.eventually(function()
          local inputs = {}
          for _, message in ipairs(server.messages) do
            for name, value in pairs(message.body) do inputs[name] = value end
          end
          return inputs.door == door and inputs.float == float and inputs.stale == false
        end)
      end
      await(false, true)
      assert(io.open(events, "a")):write(("17 1\n27 %d\n"):format(tools.falling)):close()
      await(true, false)
      assert.same({ 0, "", "" }, { agent:stop() })
    end)
  end
end)
