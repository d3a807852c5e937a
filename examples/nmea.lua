-- Reads a GPS receiver's NMEA 0183 sentences from a serial line, and reports the position.
-- Usage: m2m run nmea.lua [-- LINE [SERVER]]

local m2m  = require "m2m"
local m3da = require "m2m.m3da"
local net  = require "m2m.net"

local line, server = ...

local tree = m2m.tree {
  ["gps.fix"]        = { value = false },
  ["gps.latitude"]   = { type = "f64", unit = "°", min = -90, max = 90 },
  ["gps.longitude"]  = { type = "f64", unit = "°", min = -180, max = 180 },
  ["gps.altitude"]   = { type = "f32", unit = "m" },
  ["gps.speed"]      = { type = "f32", unit = "km/h" },
  ["gps.satellites"] = { type = "u8" },
  ["gps.damaged"]    = { value = 0, doc = "Sentences with a wrong checksum" },
}

local KMH_PER_KNOT, SILENCE = 1.852, 5

-- A sentence is $BODY*HH, where HH is the exclusive or of the body's bytes.
local function fields_of(sentence)
  local body, checksum = sentence:match "%$([^$*]*)%*(%x%x)$"
  if not body then return nil end
  local sum, fields = 0, {}
  for i = 1, #body do sum = sum ~ body:byte(i) end
  if sum ~= tonumber(checksum, 16) then return nil end
  for field in body:gmatch "[^,]*" do fields[#fields + 1] = field end
  return fields
end

-- 4807.038 is 48 degrees and 7.038 minutes.
local function degrees(text, hemisphere)
  local number = tonumber(text)
  if not number then return nil end
  local sign = (hemisphere == "S" or hemisphere == "W") and -1 or 1
  return sign * (number // 100 + number % 100 / 60)
end

-- A receiver leaves empty what it does not know.
local function set(name, value)
  if value ~= nil then tree:set("gps." .. name, value) end
end

local sentences = {}

function sentences.GGA(fields)
  set("satellites", tonumber(fields[8]))
  set("altitude", tonumber(fields[10]))
end

function sentences.RMC(fields)
  set("fix", fields[3] == "A")
  if fields[3] ~= "A" then return end
  set("latitude", degrees(fields[4], fields[5]))
  set("longitude", degrees(fields[6], fields[7]))
  local knots = tonumber(fields[8])
  set("speed", knots and knots * KMH_PER_KNOT)
end

local receiver = assert(net.connect(line or "serial:///dev/ttyUSB0?baud=9600"))

m2m.spawn(function()
  while true do
    -- This loop goes on when the adapter is replugged, and ends after a silence.
    for sentence in receiver:lines(SILENCE) do
      local fields = fields_of(sentence)
      -- The first two letters name the satellite system, as GP and GN do.
      local handler = fields and sentences[fields[1]:sub(3)]
      if handler then handler(fields) end
      if not fields then set("damaged", tree:get "gps.damaged" + 1) end
    end
    set("fix", false)
  end
end)

local uplink = assert(m3da.uplink(tree, { server = server or "tcp://127.0.0.1", id = "truck-7" }))
uplink:report("gps", { period = 10 })

m2m.run()
