local core = require "m2m.core"
local data = require "spec.support.data"
local lu = require "luaunit"
local xtea = require "m2m.xtea"

local tests = {}

local function swap_words(bytes)
  return (bytes:gsub("....", string.reverse))
end

-- The cipher's well-known test values are written with big-endian words.
function tests.test_known_values()
  local cases = {
    { "000102030405060708090a0b0c0d0e0f", "4142434445464748", "497df3d072612cb5" },
    { "00000000000000000000000000000000", "4142434445464748", "a0390589f8b8efa5" },
  }
  for _, case in ipairs(cases) do
    local cipher = xtea.new(swap_words(data.unhex(case[1])))
    lu.assertEquals(data.hex(swap_words(cipher:encrypt(swap_words(data.unhex(case[2]))))), case[3])
  end
end

function tests.test_every_path_equals_the_portable_one_block_by_block()
  math.randomseed(3)
  for blocks = 0, 150 do
    local key, plain = data.random_bytes(16), data.random_bytes(8 * blocks)
    local portable = core.xtea.new(key, "portable")
    local expected = plain:gsub("........", function(block) return portable:encrypt(block) end)
    for _, path in ipairs { "portable", "vector", "avx2" } do
      local cipher = core.xtea.new(key, path) or xtea.new(key)
      lu.assertEquals(cipher:encrypt(plain), expected, path)
      lu.assertEquals(cipher:decrypt(expected), plain, path)
    end
  end
end

function tests.test_misuse_names_the_argument()
  lu.assertErrorMsgContains("'key' must be 16 bytes", xtea.new, "short")
  local cipher = xtea.new(("k"):rep(16))
  lu.assertErrorMsgContains("multiple of 8", cipher.encrypt, cipher, "1234567")
end

function tests.test_crc16_gives_the_check_value_of_arc()
  lu.assertEquals(core.marathon.crc16 "123456789", 0xbb3d)
end

require "spec.support.luaunit"(tests)
