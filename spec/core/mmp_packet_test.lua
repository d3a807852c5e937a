local core = require "m2m.core"
local data = require "spec.support.data"
local lu = require "luaunit"
local mmp = require "m2m.mmp"

local tests = {}

local function read_stream(stream, size)
  local framer, found = core.mmp.framer "client", {}
  for at = 1, #stream, size do
    framer:feed(stream:sub(at, at + size - 1))
    for results in function() return { framer:next() } end do
      if results[1] == nil then break end
      found[#found + 1] = results
    end
  end
  return found
end

function tests.test_packets_have_the_specifications_layout()
  local bytes = "\1\0\1\0\xfe1\xfehost\xfeorca123\xfe\xff"
  local packet = { type = "INIT", argument = "INIT", payloads = { "", "1", "host", "orca123" } }
  lu.assertEquals(mmp.encode(packet), bytes)
  lu.assertEquals({ mmp.decode(bytes .. "more") }, { packet, #bytes + 1 })
  lu.assertEquals(mmp.encode { type = 4 }, "\4\0\0\xff")
  lu.assertEquals(mmp.decode("\6\0\2\xfe\xff").payloads, { "" })
end

function tests.test_bad_packets_are_named_with_their_offset()
  local cases = {
    ["\5\0\1a\xfe"] = "packet is cut short at byte 5", ["\9\0\0\xff"] = "unknown message type at byte 0",
    ["\5\0\xff"] = "packet ends inside its header at byte 2", ["\xff"] = "unknown message type at byte 0",
    ["\6\0\1id\xff"] = "last payload has no terminator at byte 5",
    [("x"):rep(4096)] = "packet is too long at byte 4096",
  }
  for bytes, message in pairs(cases) do lu.assertEquals(select(2, mmp.decode(bytes)), message) end
end

function tests.test_encoding_refuses_what_would_not_arrive_whole()
  local function code_for(payload) return select(3, mmp.encode { type = 6, argument = 1, payloads = { payload } }) end
  for _, payload in ipairs { "a\xfe", "\xff", "\0" } do lu.assertEquals(code_for(payload), "unsendable") end
  lu.assertNil(code_for(("x"):rep(4091)))
  lu.assertEquals(code_for(("x"):rep(4092)), "too_large")
end

function tests.test_random_packets_are_found_in_a_stream_cut_anywhere()
  math.randomseed(10)
  local stream, expected = {}, {}
  for i = 1, data.rounds(500) do
    local payloads = {}
    for j = 1, math.random(5, 9) do payloads[j] = "p" .. data.random_bytes(math.random(40)):gsub("[\xfe\xff]", "") end
    stream[i], expected[i] = mmp.encode { type = 5, argument = 1, payloads = payloads }, { 5, 1, table.unpack(payloads) }
    if i % 50 == 0 then stream[i], expected[i] = ("x"):rep(4096 + i - 50) .. "\xff", { false, 2, 0 } end
  end
  for _, size in ipairs { 1, 13, 4096, 1000000 } do
    lu.assertEquals(read_stream(table.concat(stream), size), expected)
  end
end

function tests.test_random_bytes_get_a_verdict_for_each_packet_end()
  math.randomseed(11)
  local stream = data.random_bytes(100000):gsub("[\x80-\xbf]", "\xfe"):gsub("[\xc0-\xcf]", "\xff") .. "\xff"
  lu.assertEquals(#read_stream(stream, 97), select(2, stream:gsub("\xff", "")))
end

require "spec.support.luaunit"(tests)
