local Transaction = require "m2m.marathon.transaction"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("a MarathonTP client", function()
  local device

  before_each(function() device = raw.udp() end)

  --- Gives the next request, whether it has a CRC, and a function that answers it.
  local function next_request()
    local bytes, from = device:receive()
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
    raw.udp():send(("{1.1:A:%d:1:0:In:3}"):format(request.tns), client.socket.address)
    support.settle()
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
    local server = assert(marathon.serve(m2m.tree(), { listen = "udp://127.0.0.1:0" }))
    server:close()
    local client = assert(marathon.connect(server.address, { timeout = 0.02, retries = 1 }))
    assert.equal("no answer from " .. server.address .. " (connection refused)",
      support.fails("timeout", client:read { 0 }))
  end)

  it("sends nothing of a write that has a value it cannot send", function()
    local client = assert(marathon.connect(device.address))
    support.fails("unsendable", client:write { [100] = 1, [101] = "a}" })
    support.fails("unsendable", client:write { [100] = math.huge })
    support.fails("too_large", client:write { [100] = 1, [101] = ("x"):rep(1500) })
    support.raises("'index' must be an integer from 0 to 65535", function() client:read { 70000 } end)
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
