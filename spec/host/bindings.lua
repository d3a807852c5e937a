-- What bindings.c runs short of memory. With no arguments, this gives the cases' names.
--
-- A case gets its module, newly opened. It must give the right results, or raise an error that has
-- the word "memory". Its options are:
-- - `spares_libraries`, for a library that does not itself survive a refusal;
-- - `thinning`: past that many allocations, the steps grow.

local wanted, peer = ...

local cases = {}

local function case(name, module, run, options)
  cases[#cases + 1] = name
  if name ~= wanted then return end
  local open = assert(package.loadlib(package.searchpath(module, package.cpath), "luaopen_" .. module:gsub("%.", "_")))
  cases.chosen = options or {}
  function cases.chosen.run() run(open()) end
end

--- For a call that tells of a lack of memory only by failing.
local function granted(value, ...)
  if not value then error "no memory" end
  return value, ...
end

local LONG = ("long"):rep(300)

case("Bysant", "m2m.core", function(core)
  local bysant = core.bysant
  local class = { name = "point", names = { "x", "tag" }, contexts = { "number", "uis" } }
  local object = setmetatable({ class = 20, definition = class, fields = { 1, "a" } }, bysant.shape "object")
  local bytes = assert(bysant.encode { LONG, { key = { { 2.5 } } }, object, object })
  local value = assert(bysant.decode(bytes, 1))
  assert(value[1] == LONG and value[2].key[1][1] == 2.5 and value[4].fields[2] == "a")
  assert(#assert(bysant.decode_all(bytes .. "\x29\0\2ab\0\1c\0\0")) == 2 and bysant.token(bytes, 1, "global"))
  assert(select(3, bysant.decode(bytes:sub(1, 99), 1)) == "truncated")
  assert(select(2, bysant.encode { a = { print } }):find "^value.a%[1%]")
  assert(bysant.column({ 1000, 1060, 1120, 1180, 1240, 1300, 1360 }).fields[1] == 60)
  local decoder = bysant.decoder(10000)
  for at = 1, #bytes, 100 do
    decoder:feed(bytes:sub(at, at + 99))
    local decoded, _, code = decoder:next()
    assert(not code, "the bytes were blamed")
    value = decoded
  end
  assert(value[1] == LONG and decoder:finish())
  decoder:feed(bytes:sub(1, -2))
  assert(decoder:next() == nil)
end)

case("MarathonTP", "m2m.core", function(core)
  local marathon = core.marathon
  local bytes = marathon.encode(1, "R", 7, 2, { "100", LONG }, true, "secret")
  assert(marathon.decode(bytes, "secret").fields[2] == LONG and not marathon.decode "{")
  local framer = marathon.framer(true)
  framer:feed "noise"
  framer:feed(bytes .. "{1.1")
  assert(framer:next(true) == bytes)
  local responder = marathon.responder(8192, "secret")
  for index = 100, 104 do responder:hold(index, "0:St:short") end
  responder:hold(100, "0:St:" .. LONG)
  assert(select(3, responder:receive(bytes))[2] == LONG)
  local head, _, list = responder:receive(marathon.encode(1, "R", 8, 1, { "100" }, true, "secret"))
  assert(marathon.decode(responder:answer(head, list), "secret").fields[3] == LONG)
end)

case("MMP", "m2m.core", function(core)
  local SEND, mmp = 5, core.mmp
  local bytes = mmp.encode(SEND, 1, "9", "1", "host", "name", "set", LONG)
  assert(select(9, mmp.decode(bytes)) == LONG and not mmp.decode "")
  local framer = mmp.framer "broker"
  framer:feed(bytes:sub(1, 9))
  framer:feed(bytes:sub(10) .. "rest")
  local _, argument, id, target, message = framer:next()
  assert(mmp.forward(argument, id, target, message) == bytes and mmp.split(message) == "set")
end)

case("Modbus", "m2m.core", function(core)
  local modbus, read, registers = core.modbus, "\3\0\0\0\100", LONG:sub(1, 200)
  local image = modbus.image(0, 100)
  image:hold(0, 100, registers)
  local answer = image:answer(read)
  assert(answer == "\3\200" .. registers and modbus.responder(1, image, image, image, image))
  assert(select(2, modbus.scan_tcp(modbus.build_tcp(1, answer, 7), 0)) == answer and not modbus.scan_tcp(LONG, 0))
  local frame = modbus.build_rtu(1, answer)
  assert(select(2, modbus.find_rtu(frame, 0, true)) == answer)
  assert(select(2, modbus.find_rtu_answer(frame, 0, true, 1, 3)) == answer)
  local fields, values = modbus.fields {
    { area = "holding", address = 0, type = "u16", order = "abcd", scale = 0.1 },
    { area = "holding", address = 2, type = "string", order = "abcd", count = 50 },
  }, {}
  fields:decode(1, 2, 0, registers, values)
  assert(values[1] == 2775.9 and values[2] == LONG:sub(1, 100))
  assert(fields:encode(1, values[1]) == "lo" and fields:encode(2, values[2]) == values[2])
end)

case("numbers, XTEA and timers", "m2m.core", function(core)
  assert(core.number.parse_float(core.number.terse(0.1)) == 0.1 and not core.number.parse_integer "x")
  local cipher = core.xtea.new(LONG:sub(1, 16))
  assert(cipher:decrypt(cipher:encrypt(LONG)) == LONG)
  local wheel = core.wheel()
  for i = 1, 9 do wheel.add(i, { i }) end
  wheel.add(1, "cancelled"):cancel()
  wheel.relative({ now = function() return 20 end }, error)(1, print)
  for i = 1, 9 do assert(wheel.pop(10)[1] == i) end
  assert(wheel.count() == 1)
end)

case("sockets and locks", "m2m.sys.posix", function(posix)
  local folder = os.getenv "FOLDER"
  local lock, udp = assert(posix.lock(folder .. "/lock")), assert(posix.udp_open(posix.peer("127.0.0.1", 0), "serve"))
  lock:close()
  local own, list = posix.udp_name(udp), {}
  assert(posix.peer_name(own) == "127.0.0.1" and posix.udp_send(udp, { LONG, own }, 2))
  repeat until posix.udp_receive(udp, list) == 2
  assert(list[1] == LONG and list[2] == own)
  os.remove(folder .. "/socket")
  assert(posix.unix_bind(folder, "socket") and not posix.unix_connect(folder, "socket"))
  assert(not posix.unix_send(folder .. "/socket", "hello"))
  assert(not posix.serial_open(folder .. "/socket", posix.serial_bauds()[1], 8, "none", 1, "none"))
end)

local open_core = wanted and package.loadlib(package.searchpath("m2m.core", package.cpath), "luaopen_m2m_core")

case("a stream's fast path", "m2m.sys.posix", function(posix)
  local modbus, fd = open_core().modbus, peer.pair()
  local image = modbus.image(0, 100)
  image:hold(0, 100, LONG:sub(1, 200))
  local responder = modbus.responder(1, image, image, image, image)
  local request, answer = modbus.build_tcp(1, "\3\0\0\0\100", 7), modbus.build_tcp(1, "\3\200" .. LONG:sub(1, 200), 7)
  peer.send(LONG:sub(1, 100))
  assert(posix.stream_answer(fd, responder, request) == LONG:sub(1, 100) and peer.receive() == answer)
  -- Nothing can be sent on a descriptor that is not open, so the whole answer comes back.
  assert(select(2, posix.stream_answer(0x7fffffff, responder, request)) == answer)
end)

local guard -- a state may open only one

case("the guard", "m2m.sys.guard", function(module)
  guard = guard or module.open("@lua/", tostring)
  guard:limit_heap(1 << 30)
  local resume = guard:follow(coroutine.resume, 60000)
  assert(select(2, assert(resume(coroutine.create(string.rep), LONG, 2))) == LONG .. LONG)
end)

case("SQLite", "m2m.sys.sqlite", function(sqlite)
  local db = assert(sqlite.open ":memory:")
  assert(db:run "CREATE TABLE t (a, b, c)")
  assert(db:run("INSERT INTO t VALUES (?, ?, 'text'), (1, zeroblob(2000), '')", 2.5, LONG))
  local rows = assert(db:run "SELECT a, b, c FROM t")
  assert(rows[1][1] == 2.5 and rows[1][2] == LONG and rows[1][3] == "text" and rows[2][2] == ("\0"):rep(2000))
  assert(assert(db:run("SELECT zeroblob(?)", 2000))[1][1] == rows[2][2])
  local _, message = db:run "SELECT d FROM t"
  assert(message:find "no such column", message)
end)

case("writing JSON", "m2m.sys.json", function(json)
  local encode, write = json.encoder("null", {}, tostring, error)
  local map, members, deep = {}, {}, "\xFF"
  for i = 1, 70 do map[i * 2], members[i] = 0.5, ('"%d":0.5'):format(i * 2) end
  for _ = 1, 20 do deep = { deep } end
  local value = { LONG:rep(8) .. "\n", map, deep }
  local text = ('["%s\\n",{%s},%s{"hex":"FF"}%s]'):format(LONG:rep(8), table.concat(members, ","), ("["):rep(20), ("]"):rep(20))
  assert(encode(value) == text and write({ v = value }, { "v" }, os.clock) == '{"v":' .. text .. "}")
  local _, problem = pcall(encode, { a = { print } })
  assert(problem:find "^value.a%[1%]", problem)
end)

case("reading JSON", "m2m.sys.json", function(json)
  local decode = json.decoder("null", {}, {}, 8, 20)
  for _, pause in ipairs { false, os.clock } do
    local value = assert(decode('{"a": [1, 2.5, null, {"b": "' .. LONG:rep(4) .. '\\n"}]}', pause or nil))
    assert(value.a[4].b == LONG:rep(4) .. "\n" and value.a[2] == 2.5 and value.a[3] == "null")
  end
  assert(select(3, decode "[1, [") == "truncated" and select(3, decode("[" .. ("1,"):rep(20))) == "limit")
end)

case("hashes and ciphers", "m2m.sys.crypto", function(crypto)
  local key = crypto.digest("md5", LONG)
  assert(#crypto.hmac("sha256", key, LONG) == 32 and crypto.from_base64(crypto.to_base64(LONG)) == LONG)
  assert(crypto.aes("cbc-decrypt", key, key, crypto.aes("cbc-encrypt", key, key, LONG)) == LONG)
end)

case("curves", "m2m.sys.crypto", function(crypto)
  local key, digest = assert(crypto.new_p256_key()), LONG:sub(1, 32)
  assert(crypto.verify(assert(crypto.public_key(key, true)), digest, crypto.sign(key, digest)))
  assert(#crypto.p521 "\7" == 133)
end, { thinning = 2 })

case("HTTP", "m2m.fleet.sys.http", function(http)
  local server = granted(http.start(32768))
  local id = granted(server:adopt(peer.pair()))
  local function await(name)
    while true do
      server:run()
      local _, event, first, second = server:event()
      granted(event ~= "closed")
      if event == name then return first, second end
    end
  end
  peer.send("POST /a?b=c HTTP/1.1\r\nHost: h\r\nContent-Length: 1200\r\n\r\n" .. LONG)
  assert(select(2, await "head") == "/a?b=c" and server:header(id, "Host") == "h")
  server:receive(id, 2000)
  assert(await "body" == LONG)
  server:respond(id, 200, { Name = "value" })
  server:write(id, LONG)
  await "drained"
  server:write(id)
  await "done"
  granted(peer.receive():find "^HTTP/1.1 200 .*Name: value.*long\r\n0\r\n\r\n$")
end)

case("the HTTP client", "m2m.sys.curl", function(curl)
  local multi = assert(curl.open(8))
  local function start(options)
    options.url, options.method, options.proxy = "http://pump.test:" .. peer.port, "PUT", ""
    options.headers, options.max_head, options.max_body, options.connect_timeout_ms = { "A: b", "C: d" }, 999, 9999, 9999
    return multi:start(options)
  end
  local function finish(transfer)
    while not transfer:is_done() do multi:run() end
    return transfer:outcome()
  end
  assert(finish(start {}).wants_addresses)
  local transfer = start { body = LONG, resolve = { ("+pump.test:%d:127.0.0.1"):format(peer.port) } }
  multi:run()
  peer.accept()
  local request = ""
  while not request:find(LONG, 1, true) do
    multi:run()
    request = request .. peer.receive()
  end
  assert(request:find "^PUT / .*A: b\r\nC: d\r\n")
  peer.send("HTTP/1.1 200 OK\r\nContent-Length: 1200\r\n\r\n" .. LONG)
  local outcome = finish(transfer)
  granted(not outcome.lacks_memory)
  assert(outcome.status == 200 and outcome.body == LONG)
end, { spares_libraries = true })

-- libmosquitto 2.0.11 leaks a property if it cannot make its CONNECT.
case("MQTT", "m2m.fleet.sys.mqtt", function(mqtt)
  local client = granted(mqtt.connect {
    ip = "127.0.0.1", port = peer.port, id = "id", user = "user", password = "password", will_topic = "will", will = "gone",
    keep_alive = 60, window = 4, max_packet = 4096, max_payload = 2000,
  })
  peer.accept()
  local function exchange(bytes)
    granted(client:write())
    peer.send(bytes)
    while true do
      local events, cause = client:read()
      granted(not cause)
      if events[1] then return events[1] end
    end
  end
  assert(exchange "\x20\3\0\0\0".type == "connected")
  assert(exchange(("\x90\4%s\0\1"):format((">I2"):pack((granted(client:subscribe "a"))))).type == "subscribed")
  assert(exchange("\x40\2" .. (">I2"):pack((granted(client:publish("a", LONG))))).type == "published")
  assert(exchange "\x30\9\0\1a\0hello".payload == "hello")
end, { spares_libraries = true })

case("MQTT's trust", "m2m.fleet.sys.mqtt", function(mqtt)
  assert(not mqtt.trust("broker.test", os.getenv "FOLDER" .. "/missing.pem"))
end, { spares_libraries = true })

return wanted and assert(cases.chosen) or cases
