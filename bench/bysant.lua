-- Bysant beside lua-cjson, on the same tables.

local bysant = require "m2m.bysant"
local cjson = require "cjson"
local harness = require "bench.harness"

math.randomseed(1)

---@param scale integer
---@return number value with two decimals, which JSON's 14 digits keep exactly
local function reading(scale)
  return math.random(0, scale * 100) / 100
end

---@return table
local function small_message()
  return {
    timestamp = 1700000000 + math.random(1e7), temperature = reading(100), pressure = reading(2000),
    rpm = math.random(9000), level = math.random(-30, 60), running = math.random(2) == 1,
    state = ({ "idle", "heating", "purging" })[math.random(3)], serial = "B-" .. math.random(1e6),
  }
end

---@return table
local function columns()
  local message = { timestamp = {}, temperature = {}, pressure = {}, rpm = {} }
  for i = 1, 1000 do
    message.timestamp[i], message.rpm[i] = 1700000000 + 60 * i + math.random(3), math.random(9000)
    message.temperature[i], message.pressure[i] = reading(100), reading(2000)
  end
  return message
end

---@param fn function
---@param inputs any[]
---@param passes integer
---@return fun(): number calls a second
local function rate(fn, inputs, passes)
  return function()
    return passes * #inputs / harness.time(function()
      for _ = 1, passes do
        for i = 1, #inputs do fn(inputs[i]) end
      end
    end)
  end
end

---@param name string
---@param make fun(): table
---@param variety integer
---@param passes integer
local function compare(name, make, variety, passes)
  local values, ours, theirs = {}, {}, {}
  for i = 1, variety do
    values[i] = make()
    ours[i], theirs[i] = bysant.encode(values[i]), cjson.encode(values[i])
    assert(harness.same(values[i], bysant.decode(ours[i])), "Bysant gave a wrong value")
    assert(harness.same(values[i], cjson.decode(theirs[i])), "lua-cjson gave a wrong value")
  end
  local a, b = harness.medians { rate(bysant.encode, values, passes), rate(cjson.encode, values, passes) }
  harness.report(("Bysant encode, %s"):format(name), a, "lua-cjson", b, "/s")
  a, b = harness.medians { rate(bysant.decode, ours, passes), rate(cjson.decode, theirs, passes) }
  harness.report(("Bysant decode, %s"):format(name), a, "lua-cjson", b, "/s")
end

compare("8 mixed fields", small_message, 256, 400)
compare("4 columns of 1,000", columns, 8, 40)
