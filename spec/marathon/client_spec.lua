local Transaction = require "m2m.marathon.client.transaction"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("a MarathonTP client", function()
  local device

  before_each(function() device = raw.udp() end)

  local client_address

  --- Gives the next request, whether it has a CRC, and a function that answers it.
  local function next_request()
    local bytes, from = device:receive()
    client_address = from
    local request, has_crc = assert(marathon.decode(bytes))
    return request, has_crc, function(payload, tns)
      device:send(("{1.1:A:%d:%d:%s}"):format(tns or request.tns, request.command, payload), from)
    end
  end

  it("reads and writes our server, in the clear and encrypted, splitting long lists", function()
    for _, password in ipairs { false, "secret" } do
      local tree, exchange, indexes, changes = m2m.tree(), {}, {}, {}
      for index = 100, 124 do
        exchange[index], indexes[index - 99], changes[index] = "v" .. index, index, ("x"):rep(index)
        tree:define(exchange[index], { value = "", writable = true })
      end
      local options = { listen = "udp://127.0.0.1:0", exchange = exchange, password = password or nil }
      local server <close> = assert(marathon.serve(tree, options))
      local client <close> = assert(marathon.connect(server.address, { password = password or nil }))
      assert.is_true(client:write(changes))
      indexes[#indexes + 1] = 999
      assert.same({ changes, { [999] = 1 } }, { client:read(indexes) })
      assert.same({ nil, "index 999: not in the exchange list", "refused", { [999] = 1 } },
        { client:write { [100] = "a", [999] = 1 } })
    end
  end)

  it("gives each value its type, and each failure its code", function()
    local client = assert(marathon.connect(device.address, { crc = false }))
    local reading = m2m.spawn(client.read, client, { 1, 2, 3, 4, 5, 6 })
    select(3, next_request()) "0:Bo:false:0:Si:84,83:0:Lo:-9223372036854775808:0:Do:1:3:Nil:Nil:0:By:256"
    local values, codes = reading:join()
    assert.same({ { false, 84.83, math.mininteger, 1.0 }, { [5] = 3, [6] = 2 } }, { values, codes })
    assert.equal("float", math.type(values[4]))
  end)

  it("pings in both forms first, and then keeps to the one that was answered", function()
    for _, wants_crc in ipairs { true, false } do
      local client <close> = assert(marathon.connect(device.address))
      local writing = m2m.spawn(client.write, client, { [100] = 0.1 + 0.2, [101] = true })
      for _ = 1, 2 do
        local ping, has_crc, answer = next_request()
        assert.same({ "0" }, ping.fields)
        if has_crc == wants_crc then answer "0:Bo:True" end
      end
      local request, has_crc, answer = next_request()
      assert.same({ { "100", "0.30000000000000004", "101", "True" }, wants_crc }, { request.fields, has_crc })
      answer "0:0"
      assert.is_true(writing:join())
    end
  end)

  it("ignores an answer with the wrong TNS, length or peer, and sends the same bytes again", function()
    local client = assert(marathon.connect(device.address, { crc = false }))
    local reading = m2m.spawn(client.read, client, { 100 })
    local request, _, answer = next_request()
    answer("0:In:1", (request.tns + 1) % 65536)
    answer "0:In:2:0:In:2"
    raw.udp():send(("{1.1:A:%d:1:0:In:3}"):format(request.tns), client_address)
    support.idle()
    support.advance(3)
    assert.same(request, (next_request()))
    answer "0:In:4"
    assert.same({ [100] = 4 }, (reading:join()))
  end)

  it("has one request in flight, and passes the turn on when a task is cancelled", function()
    local client = assert(marathon.connect(device.address, { crc = false }))
    local first, second = m2m.spawn(client.read, client, { 1 }), m2m.spawn(client.read, client, { 2 })
    next_request()
    assert.is_true(device:is_silent())
    first:cancel()
    assert.same({ "2" }, next_request().fields)
    client:close()
    support.fails("closed", second:join())
    support.fails("closed", client:read { 1 })
  end)

  it("times out with the address and the cause", function()
    local client = assert(marathon.connect(device.address, { timeout = 0.2, retries = 0, password = "k" }))
    local reading = m2m.spawn(client.read, client, { 0 })
    device:send("{1.1:A:1:1:0:Bo:True}", select(2, device:receive()))
    assert.equal("no answer from " .. device.address .. " (the peer did not encrypt its payload at byte 11)",
      support.fails("timeout", reading:join()))
  end)

  it("shares its one request in flight with other clients of the same device", function()
    local first, second = assert(marathon.connect(device.address, { crc = false })),
      assert(marathon.connect(device.address, { crc = false, version = "1.0" }))
    m2m.spawn(first.read, first, { 1 })
    local waiting = m2m.spawn(second.read, second, { 2 })
    local _, _, answer = next_request()
    assert.is_true(device:is_silent())
    answer "0:In:1"
    local request, has_crc, answer_next = next_request()
    assert.same({ "1.0", false }, { request.version, has_crc })
    first:close()
    answer_next "0:In:2"
    assert.same({ [2] = 2 }, (waiting:join()))
  end)

  it("asks any number of devices at once on few descriptors, and a dead one slows no other", function()
    local function descriptors()
      local count, uv = 0, require "luv"
      for _ in uv.fs_scandir_next, uv.fs_scandir "/proc/self/fd" do count = count + 1 end
      return count
    end
    local port = assert(marathon.serve(m2m.tree(), { listen = "udp://0.0.0.0:0" })).address:match "%d+$"
    local dead, before, reads = assert(marathon.connect(device.address)), descriptors(), {}
    local _ <close> = m2m.spawn(dead.read, dead, { 0 })
    support.freeze()
    for i = 1, 2000 do
      local client = assert(marathon.connect(("udp://127.1.%d.%d:%s"):format(i // 200, i % 200 + 1, port)))
      reads[i] = m2m.spawn(client.read, client, { 0 })
      if i % 50 == 0 then assert.same({ [0] = true }, (reads[i]:join())) end
    end
    for _, read in ipairs(reads) do assert.same({ [0] = true }, (read:join())) end
    assert.is_true(descriptors() - before <= 32)
  end)

  it("asks again, alone, for what long strings crowded out of an answer", function()
    local long = ("x"):rep(1000)
    local server = assert(marathon.serve(m2m.tree(), {
      listen = "udp://127.0.0.1:0",
      exchange = { [100] = { value = long }, [101] = { value = long }, [102] = { value = long:rep(2) } },
    }))
    assert.same({ { [100] = long, [101] = long }, { [102] = 2 } }, { marathon.connect(server.address):read { 100, 101, 102 } })
  end)

  it("never gives a write the number of a recent one, across reads and reconnections", function()
    local runs = 0
    local server = assert(marathon.serve(m2m.tree(), { listen = "udp://0.0.0.0:0", exchange = {
      [100] = { value = false, writable = true, set = function() runs = runs + 1 end },
    } }))
    local _ <close> = assert(marathon.connect(device.address))
    for _ = 1, 1000 do
      local client <close> = assert(marathon.connect(server.address, { crc = false }))
      assert(client:write { [100] = true })
    end
    assert.equal(1000, runs)
  end)

  it("counts the wait in line against max_interval, and sends nothing after it", function()
    local slow = assert(marathon.connect(device.address, { crc = false, timeout = 20 }))
    local hasty, closing =
      assert(marathon.connect(device.address, { max_interval = 1 })), assert(marathon.connect(device.address))
    m2m.spawn(slow.read, slow, { 1 })
    local writing, reading = m2m.spawn(hasty.write, hasty, { [100] = 1 }), m2m.spawn(closing.read, closing, { 1 })
    local _, _, answer = next_request()
    closing:close()
    support.fails("closed", reading:join())
    support.advance(1.1)
    assert.matches("^not sent", support.fails("timeout", writing:join()))
    answer "0:In:1"
    assert.is_true(device:is_silent())
  end)

  it("that asks for a CRC takes no answer without one, nor a string with a NUL", function()
    local client = assert(marathon.connect(device.address, { crc = true }))
    local reading = m2m.spawn(client.read, client, { 1, 2 })
    local request, _, answer = next_request()
    answer "0:In:925:0:St:x"
    request.kind, request.fields = "A", { "0", "In", "125", "0", "St", "a\0b" }
    device:send(marathon.encode(request, { crc = true }), client_address)
    assert.same({ { 125 }, { [2] = 2 } }, { reading:join() })
  end)

  it("starts from a random transaction number", function()
    local seen, count = {}, 0
    for _ = 1, 8 do
      local client <close> = assert(marathon.connect(device.address, { crc = false }))
      m2m.spawn(client.read, client, { 0 })
      local tns = next_request().tns
      count, seen[tns] = count + (seen[tns] and 0 or 1), true
    end
    assert.is_true(count > 4)
  end)

  it("sends nothing of a write that has a value it cannot send", function()
    local client = assert(marathon.connect(device.address))
    support.fails("unsendable", client:write { [100] = 1, [101] = "a}" })
    support.fails("unsendable", client:write { [100] = math.huge })
    support.fails("too_large", client:write { [100] = 1, [101] = ("x"):rep(1500) })
    support.raises("'index' must be an integer from 0 to 65535", function() client:read { 70000 } end)
    support.raises("'indexes' must be a list", function() client:read { [100] = true } end)
    assert.is_true(device:is_silent())
  end)

  it("backs off exponentially, within both limits", function()
    local function schedule(timing)
      local transaction, times = Transaction.new({}, timing, 0), {}
      repeat times[#times + 1] = transaction.deadline until not transaction:poll(transaction.deadline)
      return times
    end
    assert.same({ 0, 3, 9, 21, 30 }, schedule { timeout = 3, retries = 3, max_interval = 30 })
    assert.same({ 0, 1, 3 }, schedule { timeout = 1, retries = 1, max_interval = 30 })
    assert.same({ 0, 3, 5 }, schedule { timeout = 3, retries = 9, max_interval = 5 })
  end)
end)
