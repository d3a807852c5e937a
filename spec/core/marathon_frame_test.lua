local core = require "m2m.core"
local data = require "spec.support.data"
local lu = require "luaunit"
local marathon = require "m2m.marathon"

local tests = {}

local function frame(kind, tns, command, ...)
  return { version = "1.1", kind = kind, tns = tns, command = command, fields = { ... } }
end

local function with_crc(text)
  return text .. string.pack("<I2", core.marathon.crc16(text))
end

local function random_frame()
  local random = frame(math.random(2) == 1 and "R" or "A", math.random(0, 65535), math.random(3))
  for i = 1, math.random(0, 12) do random.fields[i] = tostring(math.random(0, 1 << math.random(30))) end
  return random
end

local function find_frames(stream, encrypted, size)
  local framer, found = core.marathon.framer(encrypted), {}
  for at = 1, #stream + size, size do
    framer:feed(stream:sub(at, at + size - 1))
    for bytes in function() return (framer:next(at > #stream)) end do found[#found + 1] = bytes end
  end
  return found
end

function tests.test_vendor_frames_decode_and_encode_to_the_same_bytes()
  local rows = data.vectors "marathon-vendor.jsonl"
  lu.skipIf(not rows, "the vectors are absent")
  for _, row in ipairs(rows) do
    local bytes, password = data.unhex(row.hex), type(row.password) == "string" and row.password or nil
    local expected = frame(row.kind, row.tns, row.command, table.unpack(row.fields))
    lu.assertEquals({ marathon.decode(bytes, { password = password }) }, { expected, true })
    lu.assertEquals(marathon.encode(expected, { crc = true, password = password }), bytes)
    lu.assertEquals(find_frames(bytes, password ~= nil, 1), { bytes })
  end
end

function tests.test_the_specifications_examples()
  local examples = {
    ["{1.1:A:25693:1:0:Si:84.83:0:Do:8.936E+10}"] =
      frame("A", 25693, 1, "0", "Si", "84.83", "0", "Do", "8.936E+10"),
    ["{1.1:A:25693:1:0:Si:84.83:1:Nil:0}"] = frame("A", 25693, 1, "0", "Si", "84.83", "1", "Nil", "0"),
    ["{1.1:R:25693:2:0:25.6:1:8.15698563}"] = frame("R", 25693, 2, "0", "25.6", "1", "8.15698563"),
    ["{1.1:A:25693:2:0:1}"] = frame("A", 25693, 2, "0", "1"),
    ["{1.1:R:25693:3:2:3}"] = frame("R", 25693, 3, "2", "3"),
    ["{1.0:R:25693:1:0:1}"] = { version = "1.0", kind = "R", tns = 25693, command = 1, fields = { "0", "1" } },
    ["{1.1:R:0:255}"] = frame("R", 0, 255), ["{1.1:R:0:2:100:}"] = frame("R", 0, 2, "100", ""),
  }
  for text, expected in pairs(examples) do
    lu.assertEquals(marathon.encode(expected), text)
    for _, line_end in ipairs { "", "\n", "\r\n" } do
      lu.assertEquals({ marathon.decode(text .. line_end) }, { expected, false })
    end
  end
end

function tests.test_bad_frames_are_named_with_their_offset()
  local cases = {
    [""] = "frame is cut short at byte 0", ["{1.1:R:7:1:10"] = "frame is cut short at byte 13",
    ["x"] = "frame does not start with a brace at byte 0",
    ["{1.2:R:7:1:0}"] = "version is neither 1.0 nor 1.1 at byte 3",
    ["{1.1:X:7:1:0}"] = "kind is neither R nor A at byte 5",
    ["{1.1:R:65536:1:0}"] = "bad transaction number at byte 7", ["{1.1:R:7:256:0}"] = "bad command number at byte 9",
    ["{1.1:R:7:1:{}"] = "opening brace inside a frame at byte 11", ["{1.1:R:7:1:0}xx"] = "wrong CRC at byte 13",
    ["{1.1:R:7:1:0}xxx"] = "bytes after the frame's end at byte 13",
    ["{1.1:R:7:1:" .. ("0"):rep(8181) .. "}"] = "frame is too long at byte 8192",
  }
  for text, message in pairs(cases) do lu.assertEquals(select(2, marathon.decode(text)), message) end
end

function tests.test_a_password_refuses_clear_frames_but_not_discovery()
  local options = { password = "secret" }
  for _, text in ipairs { with_crc "{1.1:R:7:1:100     }", with_crc "{1.1:R:7:1:100}", "{1.1:R:7:1:100}" } do
    lu.assertStrContains(select(2, marathon.decode(text, options)), "did not encrypt")
  end
  local sealed = marathon.encode(frame("R", 7, 1, "100", "101"), { password = "other" })
  lu.assertStrContains(select(2, marathon.decode(sealed, options)), "password does not decrypt")
  lu.assertEquals(marathon.encode(frame("R", 7, 3, "2", "3"), options), with_crc "{1.1:R:7:3:2:3}")
end

--- A write as MTPCore makes it: padded by characters, with zeros for the bytes beyond their number.
local function as_mtpcore(text, password)
  local padded = "100:" .. text .. (" "):rep(-utf8.len("100:" .. text) % 8)
  local kept = utf8.len(padded)
  local sealed = marathon.encode(frame("R", 7, 2, "100", padded:sub(5, kept)), { password = password or "secret" })
  return with_crc(sealed:sub(1, -4) .. ("\0"):rep(#padded - kept) .. "}")
end

function tests.test_a_payload_padded_by_characters_is_read_if_it_lost_only_padding()
  for _, text in ipairs { "20 °C", "é", "Größe", "12,50 €", "plain" } do
    local bytes = as_mtpcore(text)
    lu.assertEquals(marathon.decode(bytes, { password = "secret" }), frame("R", 7, 2, "100", text), text)
    for _, size in ipairs { 1, 100 } do lu.assertEquals(find_frames(bytes .. bytes, true, size), { bytes, bytes }) end
  end
end

function tests.test_a_payload_that_padding_by_characters_may_have_cut_is_refused_with_that_cause()
  local function cause(bytes) return (select(2, marathon.decode(bytes, { password = "secret" }))) end
  for _, text in ipairs { "20°C", "é 12", "éa 5", ("é"):rep(8), ("я"):rep(17) } do
    lu.assertStrContains(cause(as_mtpcore(text)), "padded by characters")
  end
  lu.assertStrContains(cause(with_crc(as_mtpcore("plain"):sub(1, -4) .. " }")), "multiple of 8 bytes")
  lu.assertStrContains(cause(as_mtpcore("20 °C", "other")), "password does not decrypt")
  lu.assertStrContains(cause(with_crc "{1.1:R:7:2:100:20 °C      \0}"), "did not encrypt")
end

function tests.test_random_frames_are_found_in_a_stream_cut_anywhere()
  math.randomseed(7)
  for _, options in ipairs { {}, { crc = true }, { password = "k" } } do
    local sent = {}
    for i = 1, data.rounds(1500) do
      local original = random_frame()
      sent[i] = marathon.encode(original, options)
      lu.assertEquals(marathon.decode(sent[i], { password = options.password }), original)
    end
    for _, size in ipairs { 1, 7, 100000 } do
      lu.assertEquals(find_frames(table.concat(sent), options.password ~= nil, size), sent)
    end
  end
end

function tests.test_a_stream_recovers_after_noise_and_half_a_frame()
  math.randomseed(8)
  for _, options in ipairs { { crc = true }, { password = "k" } } do
    for _ = 1, data.rounds(500) do
      local half, good = marathon.encode(random_frame(), options), marathon.encode(random_frame(), options)
      local noise = data.random_bytes(math.random(0, 30))
      local found = find_frames(half:sub(1, math.random(#half - 3)) .. noise .. good, options.password ~= nil, 3)
      lu.assertEquals(found[#found], good)
    end
    local good = marathon.encode(frame("R", 1, 1, "0"), options)
    lu.assertEquals(find_frames("{1.1:R:1:1:" .. ("x"):rep(20000) .. good, options.password ~= nil, 99), { good })
  end
end

function tests.test_damaged_frames_never_crash()
  math.randomseed(9)
  for i = 1, data.rounds(20000) do
    local options = { password = i % 2 == 0 and "k" or nil }
    local decoded, message = marathon.decode(data.mutate(marathon.encode(random_frame(), options)), options)
    lu.assertTrue(decoded ~= nil or message:find " at byte %d+$" ~= nil)
  end
end

function tests.test_encoding_refuses_what_a_frame_cannot_hold()
  lu.assertErrorMsgContains("no brace or colon", marathon.encode, frame("R", 1, 2, "100", "a:b"))
  lu.assertErrorMsgContains("'tns' must be", marathon.encode, frame("R", 65536, 1))
  lu.assertErrorMsgContains("did you mean 'fields'", marathon.encode, { kind = "R", tns = 1, command = 1, field = { "100" } })
  lu.assertEquals(select(3, marathon.encode(frame("R", 1, 2, ("x"):rep(8192)))), "too_large")
end

require "spec.support.luaunit"(tests)
