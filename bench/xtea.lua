-- XTEA on 64 KiB from Lua, beside Botan's own measure of its XTEA.

local harness = require "bench.harness"
local xtea = require "m2m.xtea"

local SIZE, VARIETY, PASSES = 64 << 10, 8, 200
local MIB = 1 << 20

local random = require("m2m.loop.random").bytes
local cipher, inputs = xtea.new(random(16)), {}
for i = 1, VARIETY do
  inputs[i] = random(SIZE)
  local encrypted = cipher:encrypt(inputs[i])
  -- A lone block takes the scalar path.
  assert(encrypted:sub(-8) == cipher:encrypt(inputs[i]:sub(-8)), "the paths of XTEA differ")
  assert(encrypted ~= inputs[i] and cipher:decrypt(encrypted) == inputs[i], "XTEA gave wrong bytes")
end

---@return number MiB a second
local function ours()
  return PASSES * VARIETY * SIZE / MIB / harness.time(function()
    for _ = 1, PASSES do
      for i = 1, VARIETY do cipher:encrypt(inputs[i]) end
    end
  end)
end

---@return number MiB a second
local function botans()
  local report = harness.output(("botan speed --msec=200 --buf-size=%d XTEA"):format(SIZE))
  return assert(tonumber(report:match "encrypt[^\n]-([%d.]+) MiB/sec"), report)
end

local a, b = harness.medians { ours, botans }
harness.report("XTEA, 64 KiB", a, "Botan", b, "MiB/s")
