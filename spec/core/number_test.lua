local data = require "spec.support.data"
local lu = require "luaunit"
local number = require("m2m.core").number

local tests = {}

local function to_f32(value)
  return (string.unpack("f", string.pack("f", value)))
end

local function significant_digits(text)
  return #text:match("^[^E]*"):gsub("%D", ""):gsub("^0+", ""):gsub("0+$", "")
end

function tests.test_terse_takes_the_shorter_notation()
  local cases = {
    { 84.83, 32, "84.83" }, { 8.936e10, 64, "8.936E+10" }, { 60.0, 32, "60" }, { -0.0, 64, "-0" },
    { 0.1 + 0.2, 64, "0.30000000000000004" }, { 0.1 + 0.2, 32, "0.3" }, { 0.001, 64, "0.001" },
    { 1e23, 64, "1E+23" }, { 5e-324, 64, "5E-324" }, { 123456.0, 64, "123456" }, { 1e-45, 32, "1E-45" },
    { 1.7976931348623157e308, 64, "1.7976931348623157E+308" }, { 0x1.fffffep127, 32, "3.4028235E+38" },
    { math.mininteger, 64, "-9223372036854775808" }, { (1 << 53) + 1, 64, "9007199254740993" },
  }
  for _, case in ipairs(cases) do lu.assertEquals(number.terse(case[1], case[2]), case[3]) end
end

function tests.test_literal_keeps_floats_apart_from_integers()
  local cases = { ["1.0"] = 1.0, ["1"] = 1, ["1e+16"] = 1e16, ["0.0001"] = 1e-4, ["1e-05"] = 1e-5 }
  for text, value in pairs(cases) do lu.assertEquals(number.literal(value), text) end
end

function tests.test_what_is_not_finite_has_no_text()
  for _, value in ipairs { 0 / 0, math.huge, -math.huge } do lu.assertNil(number.terse(value)) end
  lu.assertNil(number.terse(1e39, 32))
end

function tests.test_floats_round_trip_in_the_fewest_digits()
  math.randomseed(1)
  for i = 1, data.rounds(40000) do
    local bits, form = i % 2 == 0 and 32 or 64, i % 2 == 0 and "f" or "d"
    local value = i < 4000 and 2.0 ^ (i // 2 - 1074) or string.unpack(form, data.random_bytes(8))
    value = bits == 32 and to_f32(value) or value
    local text = number.terse(value, bits)
    if text and value ~= 0 then
      lu.assertEquals(number.parse_float(text, bits), value)
      local digits = significant_digits(text)
      local shorter = digits > 1 and tonumber(("%%.%de"):format(digits - 2):format(value))
      lu.assertNotEquals(shorter and bits == 32 and to_f32(shorter) or shorter, value, text)
    end
  end
end

function tests.test_parsing_agrees_with_the_c_library()
  math.randomseed(2)
  for i = 1, data.rounds(20000) do
    local digits = data.random_bytes(math.random(i % 100 == 0 and 180 or 24))
      :gsub(".", function(byte) return tostring(byte:byte() % 10) end)
    local text = ("0.%se%d"):format(digits, math.random(-330, 308))
    lu.assertEquals(number.parse_float(text), tonumber(text), text)
  end
end

function tests.test_a_tie_is_broken_by_a_digit_however_far_away()
  lu.assertEquals(number.parse_float "9007199254740993", 2.0 ^ 53)
  lu.assertEquals(number.parse_float("9007199254740993." .. ("0"):rep(2000) .. "1"), 2.0 ^ 53 + 2)
  lu.assertEquals(number.parse_float "2.4703282292062327e-324", 0.0)
  lu.assertEquals(number.parse_float "2.4703282292062328e-324", 5e-324)
end

function tests.test_the_spellings_of_the_specification_are_read()
  lu.assertEquals(number.parse_float "0.000135569887426", 0.000135569887426)
  lu.assertEquals(number.parse_float "1.35569887426E-05", 1.35569887426e-05)
  lu.assertEquals(number.parse_float("- 3,4028235E+38", 32), -0x1.fffffep127)
  lu.assertEquals(number.parse_float " +.5e1 ", 5.0)
  lu.assertEquals(number.parse_integer "2.2E17", 220000000000000000)
  lu.assertEquals(number.parse_integer "-9223372036854775808", math.mininteger)
  lu.assertEquals(number.parse_integer "9,223372036854775807e18", math.maxinteger)
  lu.assertEquals(number.parse_integer "0e999999999999", 0)
  lu.assertEquals(number.parse_integer "1500e-2", 15)
end

function tests.test_bad_numbers_are_told_from_large_ones()
  for _, text in ipairs { "", " ", "-", ".", "1e", "1 2", "1.2.3", "0x10", "nan", "inf", "1\0" } do
    lu.assertEquals({ number.parse_float(text) }, { nil, "type" }, text)
    lu.assertEquals({ number.parse_integer(text) }, { nil, "type" }, text)
  end
  lu.assertEquals({ number.parse_integer "2.5" }, { nil, "type" })
  for _, text in ipairs { "9223372036854775808", "-9223372036854775809", "1e19", "1e99999999999" } do
    lu.assertEquals({ number.parse_integer(text) }, { nil, "range" }, text)
  end
  lu.assertEquals({ number.parse_float "1.7976931348623159e308" }, { nil, "range" })
  lu.assertEquals({ number.parse_float("3.4028236e38", 32) }, { nil, "range" })
end

require "spec.support.luaunit"(tests)
