local bysant = require "m2m.bysant"
local data = require "spec.support.data"
local lu = require "luaunit"

local describe, hex, unhex, null = data.describe, data.hex, data.unhex, bysant.null

local tests = {}

local function assert_round_trip(value, options)
  local bytes = bysant.encode(value, options)
  local decoded, position = bysant.decode(bytes, options)
  lu.assertEquals(describe(decoded), describe(value))
  lu.assertEquals(position, #bytes + 1)
  return bytes
end

local function decode_in_pieces(bytes, options, size)
  local decoder, values = bysant.decoder(options), {}
  for at = 1, #bytes, size do
    decoder:feed(bytes:sub(at, at + size - 1))
    while true do
      local value, message, code = decoder:next()
      if message then return nil, message, code end
      if value == nil then break end
      values[#values + 1] = value
    end
  end
  local whole, message, code = decoder:finish()
  return whole and values, message, code
end

function tests.test_outside_vectors_decode_and_survive_encoding()
  local rows = data.vectors "bysant.jsonl"
  lu.skipIf(not rows, "the vectors are absent")
  for _, row in ipairs(rows) do
    local bytes, options, expected = unhex(row.hex), { context = row.context }, data.untag(row.value)
    local value, position = bysant.decode(bytes, options)
    lu.assertEquals({ describe(value), position }, { describe(expected), #bytes + 1 })
    lu.assertEquals(describe(decode_in_pieces(bytes, options, 1)[1]), describe(expected))
    local again = assert_round_trip(value, options)
    lu.assertTrue(not row.shortest or #again <= #bytes, row.hex:sub(1, 60))
  end
end

function tests.test_integers_take_their_shortest_form()
  local edges = {
    global = { [64] = 1, [-31] = 1, [2112] = 2, [-2079] = 2, [264256] = 3, [-264223] = 3,
      [33818688] = 4, [-33818655] = 4, [0x7fffffff] = 5, [-0x80000000] = 5 },
    number = { [97] = 1, [-97] = 1, [4193] = 2, [-4193] = 2, [528481] = 3, [-67637345] = 4 },
    uis = { [139] = 1, [8331] = 2, [1056907] = 3, [135274635] = 4 },
  }
  for context, sizes in pairs(edges) do
    for edge, size in pairs(sizes) do
      lu.assertEquals(#assert_round_trip(edge, { context = context }), size)
      lu.assertTrue(#assert_round_trip(edge + (edge > 0 and 1 or -1), { context = context }) > size)
    end
  end
end

function tests.test_strings_and_collections_round_trip_at_every_boundary()
  for _, size in ipairs { 0, 32, 33, 47, 48, 1056, 1057, 2095, 2096, 66592, 66593, 67632, 131070, 200000 } do
    assert_round_trip(("x"):rep(size))
    assert_round_trip(("x"):rep(size), { context = "uis" })
  end
  for _, count in ipairs { 0, 1, 9, 10, 60, 61, 149, 150, 201, 3000 } do
    for _, typed in ipairs { "global", "number", "int32" } do
      local list, map = bysant.list({}, typed), bysant.map({}, typed)
      for i = 1, count do list[i], map["k" .. i] = i, -i end
      for _, context in ipairs { "global", "listmap" } do
        assert_round_trip(list, { context = context })
        assert_round_trip(map, { context = context })
      end
    end
  end
  lu.assertEquals(hex(bysant.encode(bysant.list({ 1, null }, "int32"))), "370300000001" .. "8000000000")
end

function tests.test_numbers_come_back_exactly_and_as_their_own_kind()
  for _, value in ipairs { (1 << 53) + 1, math.maxinteger, math.mininteger, 0.1 + 0.2, 1.0, -0.0, 0 / 0 } do
    assert_round_trip(value)
  end
  lu.assertEquals({ #bysant.encode(1.5), #bysant.encode(0.1), #bysant.encode(1e300) }, { 5, 9, 9 })
  lu.assertEquals(hex(assert_round_trip(-0x80000000, { context = "int32" })), "8000000001")
end

function tests.test_shapes_survive_decoding_and_encoding_again()
  local shapes = {
    ["2a"] = "list", ["41"] = "map", ["42026100"] = "map", ["2da000a2"] = "list", ["423c01"] = "map",
    ["00"] = "null", ["623c6200"] = "object",
  }
  for digits, kind in pairs(shapes) do
    local value = bysant.decode(unhex(digits))
    lu.assertEquals({ bysant.type(value), hex(bysant.encode(value)) }, { kind, digits })
  end
  lu.assertEquals(bysant.type { 1, nil, 3 }, "map")
  lu.assertEquals(bysant.type { 1, 2, extra = 3 }, "map")
  lu.assertEquals(bysant.type(setmetatable({ 1 }, { 49 })), "list")
end

function tests.test_a_class_is_defined_once_and_holds_for_the_stream()
  local point = { id = 20, name = "point", names = { "x", "y" }, contexts = { "number", "uis" } }
  local bytes = assert_round_trip { bysant.object(point, { 1, "a" }), bysant.object(point, { 2, 3 }) }
  lu.assertEquals(hex(bytes), "2c" .. "714f06706f696e743d027802027901" .. "703f630261" .. "703f643e")
  lu.assertEquals(bysant.decode(bytes)[2].definition, point)
  local values = decode_in_pieces(bytes .. unhex "703f653f", nil, 1)
  lu.assertEquals(values[2].fields, { 3, 4 })
end

function tests.test_a_class_can_be_redefined_inside_one_of_its_objects()
  local function redefined(contexts, fields)
    local object = bysant.object(2, fields)
    object.definition = { id = 2, contexts = contexts } -- as a peer's may be, once decoded
    lu.assertErrorMsgContains("classes 0 to 4 are M3DA's own", bysant.object, object.definition, fields)
    return object
  end
  local outer = redefined({ "global", "uis" }, { redefined({ "double" }, { 0.1 }), "after" })
  local value = { outer, bysant.object(2, { 7, 0, null }) }
  lu.assertEquals(describe(decode_in_pieces(assert_round_trip(value), nil, 1)[1]), describe(value))
end

function tests.test_random_values_round_trip_whole_and_cut_at_every_byte()
  math.randomseed(4)
  for _ = 1, data.rounds(400) do
    local values = { data.random_value(3), data.random_value(1) }
    local bytes = assert_round_trip(values[1]) .. assert_round_trip(values[2])
    for _, size in ipairs { 1, math.random(2, 50) } do
      lu.assertEquals(describe(decode_in_pieces(bytes, nil, size)), describe(values))
    end
  end
end

function tests.test_every_prefix_is_cut_short_at_its_own_end()
  math.randomseed(5)
  for _ = 1, 60 do
    local bytes = bysant.encode(data.random_value(2))
    for size = 0, #bytes - 1 do
      local expected = { nil, "input is cut short at byte " .. size, "truncated" }
      lu.assertEquals({ bysant.decode(bytes:sub(1, size)) }, expected)
    end
  end
end

function tests.test_damaged_bytes_get_the_same_verdict_whole_or_in_pieces()
  math.randomseed(6)
  for _ = 1, data.rounds(4000) do
    local bytes = data.mutate(bysant.encode(data.random_value(2)) .. "\0")
    local value, position, code = bysant.decode(bytes)
    local values, message, stream_code = decode_in_pieces(code and bytes or bytes:sub(1, position - 1), nil, 7)
    if code and bytes ~= "" then
      lu.assertEquals({ message, stream_code }, { position, code }, hex(bytes))
    elseif not code then
      lu.assertEquals(describe(values[1]), describe(value), hex(bytes))
    end
  end
end

function tests.test_wrong_bytes_are_named_with_their_offset()
  local cases = {
    ["2c0158"] = "unknown opcode at byte 2", ["2b73"] = "unknown opcode at byte 1",
    ["3607"] = "unknown context at byte 1", ["420001"] = "null as a key at byte 1",
    ["2b65"] = "object of an undefined class at byte 1", ["3402"] = "expected an unsigned integer at byte 1",
    ["36038000000002"] = "an escape must be followed by 0 or 1 at byte 6",
    ["71403c"] = "a name in a class must be a string at byte 2",
  }
  for digits, message in pairs(cases) do
    lu.assertEquals({ bysant.decode(unhex(digits)) }, { nil, message, "malformed" })
  end
  lu.assertEquals(select(2, decode_in_pieces(unhex "010158", nil, 1)), "unknown opcode at byte 2")
end

function tests.test_limits_refuse_at_once()
  local many_classes = {}
  for id = 1, 1025 do many_classes[id] = "\x72" .. bysant.encode(id, { context = "uis" }) .. "\x3b" end
  local cases = {
    { ("\x2b"):rep(100000), nil, "nesting is too deep at byte 64" },
    { "\x2b\x2b\x2a", { max_depth = 2 }, "nesting is too deep at byte 2" },
    { unhex "34ffffffffff", nil, "too many values at byte 0" },
    { unhex "3501010100", { max_values = 3 }, "too many values at byte 3" },
    { unhex "7240ffffffffff", nil, "too many fields in a class at byte 2" },
    { table.concat(many_classes), nil, "too many class definitions at byte 3961" },
  }
  for _, case in ipairs(cases) do
    lu.assertEquals({ bysant.decode(case[1], case[2]) }, { nil, case[3], "limit" })
    lu.assertEquals({ decode_in_pieces(case[1], case[2], 5) }, { nil, case[3], "limit" })
  end
  local endless = "\x29" .. ("\0\1x"):rep(100)
  lu.assertEquals({ decode_in_pieces(endless, { max_size = 64 }, 9) }, { nil, "too many bytes at byte 64", "limit" })
end

function tests.test_a_count_is_not_trusted_for_allocation()
  collectgarbage()
  collectgarbage "stop"
  local before = collectgarbage "count"
  local _, _, code = bysant.decode(("\x34\xf7\x00\x00\x00"):rep(8) .. ("\1"):rep(2000))
  local grown = collectgarbage "count" - before
  collectgarbage "restart"
  lu.assertEquals(code, "truncated")
  lu.assertTrue(grown < 300, grown)
end

function tests.test_a_repeated_definition_never_uses_up_the_limit()
  local bytes = bysant.encode(bysant.object(9, { 1, 2, 3, 4 }))
  lu.assertEquals(#decode_in_pieces(bytes:rep(20000), nil, 4096), 20000)
end

function tests.test_what_cannot_be_encoded_is_named_by_its_path()
  local cycle = { a = { 1, {} } }
  cycle.a[2].back = cycle
  local deep = {}
  for _ = 1, 64 do deep = { deep } end
  local cases = {
    { cycle, "value.a[2].back: a table holds itself" }, { deep, "nesting is too deep" },
    { { a = { [-1] = 0 } }, "value.a[-1]: a key must be" }, { { [1.5] = 0 }, "value[1.5]: a key must be" },
    { { [true] = 0 }, "value[true]: a key must be" }, { { [null] = 0 }, "value[null]: a key must be" },
    { { 1, print }, "value[2]: a function cannot be encoded" },
    { { x = bysant.list { 1, nil, 3 } }, "value.x: a list's keys must be 1 to n" },
    { bysant.list({ 1.5 }, "int32"), "value[1]: the int32 context cannot carry this number" },
    { bysant.list({ 1e39 }, "float"), "the float context cannot carry" },
    { bysant.list({ (1 << 53) + 1 }, "double"), "the double context cannot carry" },
    { bysant.object(2, { 1, 2, 3, 4 }), "an object has too many fields" },
  }
  for _, case in ipairs(cases) do lu.assertErrorMsgContains(case[2], bysant.encode, case[1]) end
  lu.assertErrorMsgContains("did you mean 'context'", bysant.encode, 1, { contxt = "uis" })
end

function tests.test_each_context_carries_its_own_kinds_and_refuses_the_rest()
  local samples = { boolean = true, integer = 1, float = 0.5, string = "s", list = { 1 }, object = bysant.object(2, {}) }
  local carried = {
    global = "boolean integer float string list object", uis = "integer string", number = "integer float",
    int32 = "integer", float = "integer float", double = "integer float", listmap = "list",
  }
  for context, kinds in pairs(carried) do
    local options = { context = context }
    assert_round_trip(null, options)
    for kind, value in pairs(samples) do
      if kinds:find(kind) then
        lu.assertEquals(bysant.type((bysant.decode(bysant.encode(value, options), options))),
          (context == "float" or context == "double") and "float" or kind)
      else
        lu.assertErrorMsgContains(("the %s context cannot carry"):format(context), bysant.encode, value, options)
      end
    end
  end
end

function tests.test_a_field_that_is_left_out_is_null_but_none_is_dropped()
  local point = { id = 20, name = "point", names = { "x", "y" }, contexts = { "number", "number" } }
  lu.assertEquals(bysant.decode(bysant.encode(bysant.object(point, { [2] = 5 }))).fields, { null, 5 })
  for _, object in ipairs {
    bysant.object(point, { x = 1, y = 2 }), bysant.object(point, { 1, [9] = 2 }), bysant.object(20, { x = 1 }),
  } do
    lu.assertErrorMsgContains("fields must be a list", bysant.encode, object)
  end
end

function tests.test_an_object_that_was_spoilt_after_it_was_made_is_refused()
  local cases = {
    { "an object needs a class", function(object) object.class = -1 end },
    { "an object needs a class", function(object) object.class = 1 << 32 end },
    { "and a list of fields", function(object) object.fields = nil end },
    { "class needs a definition", function(object) object.definition = nil end },
    { "class needs a definition", function(object) object.definition = true end },
    { "names an unknown context", function(object) object.definition.contexts[1] = "text" end },
    { "a name in a class must be a string", function(object) object.definition.name = nil end },
    { "a name in a class must be a string", function(object) object.definition.names[1] = 1 end },
  }
  for _, case in ipairs(cases) do
    local object = bysant.object({ id = 20, name = "point", names = { "x" }, contexts = { "number" } }, { 1 })
    case[2](object)
    lu.assertErrorMsgContains(case[1], bysant.encode, { object })
  end
end

function tests.test_decoding_can_start_at_a_position()
  lu.assertEquals({ bysant.decode("\1\xa0\2", { position = 2 }) }, { 1, 3 })
end

require "spec.support.luaunit"(tests)
