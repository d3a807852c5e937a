-- The contract of net/transport.lua, which every transport has to pass.

local Network = require "m2m.test.network"
local Owner = require "m2m.loop.owner"
local address = require "m2m.net.address"
local files = require "spec.support.text_files"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local pty = require "spec.support.pty"
local support = require "spec.support"
local transports = require "m2m.net.transport"
local uv = require "luv"

require "spec.support.guide" "m2m.net.transports.probed"

-- How to test a transport. One that is not named here is given SCHEME://127.0.0.1:0.
local ADDRESSES = { unix = function() return "unix://" .. support.folder() .. "/socket" end }
local LINES = { serial = true, sms = true }

local function parse(text)
  return assert(address.parse(text, { schemes = { text:match "^%a+" }, port = 0 }))
end

--- Starts a connection, and gives what it gets.
local function receive(connection)
  local got = { chunks = {}, ends = 0 }
  function got.text() return table.concat(got.chunks) end
  connection:start {
    on_data = function(_, bytes) table.insert(got.chunks, bytes) end, on_end = function() got.ends = got.ends + 1 end,
  }
  return got
end

local function closing(thing)
  support.after_test(function() thing:close() end)
  return thing
end

--- `join()` gives two ends that have not been started.
local function any_stream(join)
  it("carries every byte both ways, in order, with what came before `start`", function()
    local near, far = join()
    local all = string.char(table.unpack(support.range(0, 255))):rep(40)
    near:write(all)
    near:write "more"
    support.idle()
    local at_far, at_near = receive(far), receive(near)
    far:write "back"
    assert.equal("", at_near.text() .. at_far.text())
    support.eventually(function() return #at_far.text() >= #all + 4 and #at_near.text() >= 4 end)
    assert.same({ all .. "more", "back" }, { at_far.text(), at_near.text() })
  end)

  it("keeps what comes while it is paused", function()
    local near, far = join()
    local got = receive(far)
    far:set_paused(true)
    near:write "kept"
    support.idle()
    assert.equal("", got.text())
    far:set_paused(false)
    support.eventually(function() return got.text() == "kept" end)
  end)

  it("is choked by a peer that does not read, and says when there is room", function()
    local near, far = join()
    local rooms, size = 0, 0
    near.max_backlog = 1000
    while not near:is_choked() do
      near:write(("x"):rep(1 << 16))
      size = size + (1 << 16)
      assert(size < 1 << 26, "it takes bytes without end")
      require("m2m.loop").turn(false)
    end
    assert.is_true(near:backlog() > 1000)
    function near.on_room() rooms = rooms + 1 end
    local got = receive(far)
    support.eventually(function() return #got.text() == size and rooms > 0 end)
    assert.same({ 1, 0, false }, { rooms, near:backlog(), near:is_choked() })
  end)

  it("sends what was written before it closed, and then takes and gives nothing", function()
    local near, far = join()
    local at_near, at_far = receive(near), receive(far)
    near:write "last"
    near:close()
    near:close()
    near:write "too late"
    support.eventually(function() return at_far.text() == "last" end)
    far:write "unheard"
    support.idle()
    assert.same({ "last", "", 0 }, { at_far.text(), at_near.text(), at_near.ends })
  end)
end

local function any_listener(get, where)
  local function listen(on_connection)
    return closing(assert(get().listen(parse(where()), on_connection)))
  end

  it("says where it listens, and refuses that address until it has closed", function()
    local listener = listen(print)
    assert.equal(where():match "^%a+", listener.address:match "^%a+")
    assert.not_equal(0, parse(listener.address).port)
    assert.matches(listener.address, support.fails("address_in_use", get().listen(parse(listener.address), print)), 1, true)
    listener:close()
    listener:close()
    support.idle()
    closing(assert(get().listen(parse(listener.address), print)))
  end)

  it("gives each peer to the latest `on_connection`, with a name of its own", function()
    local listener, accepted = listen(error), {}
    function listener.on_connection(connection) table.insert(accepted, closing(connection)) end
    for _ = 1, 2 do closing(assert(get().connect(parse(listener.address), 5))):write "hello" end
    support.eventually(function() return accepted[2] end)
    assert.matches("^%a+://", accepted[1]:peer())
    if parse(listener.address).port then assert.not_equal(accepted[1]:peer(), accepted[2]:peer()) end
  end)

  return listen
end

local function stream_transport(get, where)
  local listen = any_listener(get, where)
  local function join()
    local far
    local listener = listen(function(connection) far = closing(connection) end)
    local near = closing(assert(get().connect(parse(listener.address), 5)))
    return near, support.eventually(function() return far end), listener
  end
  any_stream(join)

  it("tells the peer of its end once, also after the listener has closed", function()
    local near, far, listener = join()
    local got = receive(far)
    listener:close()
    near:write "still open"
    near:close()
    support.idle()
    assert.same({ "still open", 1 }, { got.text(), got.ends })
  end)

  it("names the address where nobody listens", function()
    local listener = listen(print)
    listener:close()
    support.idle()
    local connection, message, code = get().connect(parse(listener.address), 5)
    assert.same({ nil, parse(listener.address).path and code == "not_found" and code or "refused" }, { connection, code })
    assert.matches(listener.address, message, 1, true)
  end)

  it("closes connections past `max_connections`, until one has closed", function()
    local _, far, listener = join()
    listener.max_connections = 1
    local function is_kept()
      local got = receive(closing(assert(get().connect(parse(listener.address), 5))))
      support.idle()
      return got.ends == 0
    end
    assert.is_false(is_kept())
    far:close()
    assert.is_true(is_kept())
  end)
end

local function datagram_transport(get, where)
  local listen = any_listener(get, where)

  it("keeps each datagram whole, answers its sender, and drops what comes in a pause", function()
    local far, at_far
    local listener = listen(function(connection) far, at_far = connection, receive(connection) end)
    local near = closing(assert(get().connect(parse(listener.address), 5)))
    local at_near = receive(near)
    near:write "one"
    near:write "two"
    support.idle()
    far:write "back"
    far:set_paused(true)
    near:write "dropped"
    support.idle()
    far:set_paused(false)
    near:close()
    near:write "too late"
    support.idle()
    assert.same({ { "one", "two" }, { "back" }, 0, true }, { at_far.chunks, at_near.chunks, at_far.ends, near.is_datagram })
  end)

  it("has sockets that serve many peers, in tasks if they ask", function()
    local transport, answers, batches = get(), {}, 0
    local server = closing(assert(transport.bind(parse(where()), "serve", function(bytes, peer, socket)
      m2m.sleep(1)
      socket:send(bytes .. " " .. socket.name_of(peer):match "%d+$", peer)
    end)))
    server.in_tasks = true
    function server.on_batch() batches = batches + 1 end
    local peer, expected = assert(transport.resolve(parse(server.address))), {}
    for n = 1, 2 do
      local client = closing(assert(transport.bind(transport.any_for(peer), "ask", function(bytes, from)
        answers[n] = from == peer and bytes
      end)))
      assert.is_nil(client:send_now("from " .. n, peer))
      expected[n] = ("from %d %s"):format(n, client.address:match "%d+$")
    end
    support.run_for(1.01)
    assert.same(expected, answers)
    assert.is_true(batches > 0)
  end)
end

local function line_transport(scheme)
  any_stream(function()
    local folder = support.folder()
    pty.join(folder .. "/a", "pty,raw,echo=0,link=" .. folder .. "/b")
    support.eventually(function() return uv.fs_stat(folder .. "/b") end)
    local function open(name)
      return closing(assert(transports.get(scheme).connect(parse(scheme .. "://" .. folder .. name), 0)))
    end
    return open "/a", open "/b"
  end)

  it("names a line that is not there", function()
    local where = scheme .. "://" .. support.folder() .. "/none"
    assert.matches(where, support.fails("not_found", transports.get(scheme).connect(parse(where), 0)), 1, true)
  end)
end

local function test(title, scheme, get)
  describe(title, function()
    local where = ADDRESSES[scheme] or function() return scheme .. "://127.0.0.1:0" end
    local suite = get().carries_datagrams and datagram_transport or stream_transport
    suite(get, where)
  end)
end

local schemes = { "probed" }
for name in uv.fs_scandir_next, assert(uv.fs_scandir "lua/m2m/net/transports") do table.insert(schemes, name:match "^%a+") end
for _, scheme in ipairs(schemes) do
  if LINES[scheme] then
    describe(scheme .. "://", function() line_transport(scheme) end)
  else
    test(scheme .. "://", scheme, function() return transports.get(scheme) end)
  end
end

local network = Network.new()
for _, scheme in ipairs { "memory", "unix", "udp" } do
  test(scheme .. ":// in memory", scheme, function() return network.transports[scheme] end)
end

describe("the protocols", function()
  local function use_m3da(where)
    local server = require "spec.support.collector"(where)
    local uplink = assert(m3da.uplink(m2m.tree(), { server = server.address, id = "dev", durability = "memory" }))
    assert(uplink:push("p", { n = 7 }) and uplink:flush(5))
    assert.same({ 7 }, server.numbers)
  end

  local function use_mmp(where)
    local bus, tree = assert(mmp.broker { listen = where }).address, m2m.tree()
    mmp.expose(m2m.tree { level = 3 }, assert(mmp.connect(bus, { name = "a" })))
    mmp.mount(tree, "a", assert(mmp.connect(bus, { name = "b" })), "a")
    assert.equal(3, tree:get "a.level")
  end

  it("take a transport that is one new file, if it carries what they need", function()
    use_m3da "probed://127.0.0.1:0"
    use_mmp "probed://127.0.0.1:0"
    support.raises("it must start with udp:// or serial://", function() marathon.connect "probed://127.0.0.1" end)
  end)

  it("take no transport that is only a test's, that does not exist, or that they have never taken", function()
    for _, where in ipairs { "memory://a", "nothing://a", "unix:///a", "serial:///a" } do
      support.raises("it must start with tcp:// or udp:// or sms://", function() m3da.listen(where) end)
    end
    support.raises("it must start with tcp:// or unix://", function() mmp.broker { listen = "udp://a" } end)
  end)

  it("run in memory on their usual addresses, with no descriptor", function()
    local function descriptors() return #require("m2m.state.files").list "/proc/self/fd" end
    local owner = Owner.new { transports = Network.new().transports }
    support.idle()
    local before = descriptors()
    owner:call(function()
      for _, where in ipairs { "tcp://fleet.example", "udp://fleet.example", "memory://fleet:1" } do use_m3da(where) end
      use_mmp "unix:///run/none/bus"
      local tree = m2m.tree { level = { get = function() return 5 end, type = "u8" } }
      assert(marathon.serve(tree, { exchange = { [100] = "level" } }))
      assert.same({ [100] = 5 }, (assert(marathon.connect "pump.example"):read { 100 }))
    end)
    assert.equal(before, descriptors())
    owner:close()
  end)

  it("compare no scheme with a transport's name", function()
    local found = {}
    for _, path in ipairs(files.find("lua/m2m", "*.lua")) do
      local text = files.read(path)
      for _, name in ipairs { "tcp", "udp" } do
        if text:find('[=~]= "' .. name .. '"') or text:find('find "%^' .. name) then table.insert(found, path) end
      end
    end
    assert.same({}, found)
  end)
end)
