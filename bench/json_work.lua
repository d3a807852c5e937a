-- The script of the benchmark of JSON. Both sides encode the same tables, and decode the same text.
-- lua-cjson writes only 14 digits of a float, and does not sort keys or check UTF-8.

local cjson = require "cjson"
local harness = require "bench.harness"
local json = require "m2m.json"
local m2m = require "m2m"

math.randomseed(1)

local BYTES_A_ROUND = 2e6
local WORDS = { "pump", "pressure", "above", "the", "limit", "valve", "closed", "by", "operator", "at" }
local FOREIGN_WORDS = { "Größe", "température", "°C", "насос", "давление", "水泵", "压力", "über" }
local ESCAPED_WORDS = { "pump", '"north"', "failed\n", "C:\\logs", "retrying", "in", "\tseconds", "the" }

---@param count integer
---@param make fun(i: integer): any
---@return fun(): any[]
local function list_of(count, make)
  return function()
    local list = {}
    for i = 1, count do list[i] = make(i) end
    return list
  end
end

---@param words string[]
---@return fun(): string
local function sentence_of(words)
  return function()
    return table.concat(list_of(math.random(3, 12), function() return words[math.random(#words)] end)(), " ")
  end
end

local sentence = sentence_of(WORDS)

---@return number
local function short_decimal()
  return math.random(0, 200000) / 100
end

---@return table
local function reading()
  return {
    timestamp = 1700000000 + math.random(1e7), temperature = short_decimal(), pressure = short_decimal(),
    rpm = math.random(9000), level = math.random(-30, 60), running = math.random(2) == 1,
    state = WORDS[math.random(#WORDS)], serial = "B-" .. math.random(1e6),
  }
end

---@return table
local function event()
  return {
    device = "boiler-" .. math.random(1e4), path = "boiler.burner.alarm", severity = "warning",
    text = sentence(), operator = WORDS[math.random(#WORDS)],
  }
end

---@return table<string, number>
local function values_by_path()
  local values = {}
  for i = 1, 1000 do values[("plant.line%d.sensor%d"):format(i % 8, i)] = short_decimal() end
  return values
end

local DOCUMENTS = {
  { "8 mixed fields", 256, reading },
  { "5 string fields", 256, event },
  { "1,000 records of 8 fields", 4, list_of(1000, reading) },
  { "1,000 records of 5 strings", 4, list_of(1000, event) },
  { "a map of 1,000 paths", 4, values_by_path },
  { "10,000 integers", 4, list_of(10000, function() return math.random(1 << math.random(40)) end) },
  { "10,000 short decimals", 4, list_of(10000, short_decimal) },
  { "10,000 full doubles", 4, list_of(10000, function() return math.random() * 10 ^ math.random(-3, 6) end) },
  { "2,000 ASCII strings", 4, list_of(2000, sentence) },
  { "2,000 strings, not ASCII", 4, list_of(2000, sentence_of(FOREIGN_WORDS)) },
  { "2,000 strings with escapes", 4, list_of(2000, sentence_of(ESCAPED_WORDS)) },
}

---@param fn function
---@param inputs any[]
---@param passes integer
---@return fun(): number calls a second of CPU time
local function rate(fn, inputs, passes)
  return function()
    m2m.sleep(0) -- each round gets the handler's whole time limit
    collectgarbage()
    local start = os.clock()
    for _ = 1, passes do
      for i = 1, #inputs do fn(inputs[i]) end
    end
    return passes * #inputs / (os.clock() - start)
  end
end

---@param name string
---@param variety integer
---@param make fun(): table
local function compare(name, variety, make)
  local values, texts = list_of(variety, make)(), {}
  for i, value in ipairs(values) do
    texts[i] = json.encode(value)
    assert(harness.same(value, json.decode(texts[i])), "m2m.json gave a wrong value")
    assert(harness.same(value, cjson.decode(texts[i])), "lua-cjson read another value")
  end
  local passes = math.ceil(BYTES_A_ROUND / #table.concat(texts))
  local a, b = harness.medians { rate(json.encode, values, passes), rate(cjson.encode, values, passes) }
  harness.report("JSON encode, " .. name, a, "lua-cjson", b, "/s")
  a, b = harness.medians { rate(json.decode, texts, passes), rate(cjson.decode, texts, passes) }
  harness.report("JSON decode, " .. name, a, "lua-cjson", b, "/s")
end

m2m.after(0, function()
  local is_done, problem = pcall(function()
    for _, document in ipairs(DOCUMENTS) do compare(document[1], document[2], document[3]) end
  end)
  if not is_done then
    io.stderr:write(tostring(problem), "\n")
    os.exit(false)
  end
end)
