local address = require "m2m.net.address"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local resolve = require "m2m.net.resolve"
local support = require "spec.support"
local transports = require "m2m.net.transport"
local uv = require "luv"

local RULES = { schemes = { "tcp", "unix" }, port = 99 }

local function parse(text)
  return assert(address.parse(text, RULES))
end

local function connect(where, timeout)
  return transports.get(where.scheme).connect(where, timeout)
end

local function listen(where, on_connection)
  return transports.get(where.scheme).listen(where, on_connection)
end

describe("an address", function()
  it("gets loopback and the protocol's port where it has none", function()
    local forms = {
      ["tcp://example.org:1"] = "tcp://example.org:1", ["tcp://[::1]"] = "tcp://[::1]:99",
      ["10.0.0.1"] = "tcp://10.0.0.1:99", ["tcp://:0"] = "tcp://127.0.0.1:0", [""] = "tcp://127.0.0.1:99",
      ["[fe80::1%eth0]:5"] = "tcp://[fe80::1%eth0]:5", ["unix:///run/a b"] = "unix:///run/a b",
      ["[fe8%eth0]"] = "tcp://[fe8%eth0]:99",
    }
    for text, full in pairs(forms) do assert.equal(full, address.format(parse(text))) end
  end)

  it("is refused with the cause", function()
    local causes = {
      ["udp://x"] = "must start with tcp:// or unix://", ["tcp://x:65536"] = "at most 65535",
      ["tcp://::1"] = "expected something like", ["unix://"] = "expected something like",
      ["unix:///" .. ("x"):rep(107)] = "at most 107 bytes",
    }
    for text, cause in pairs(causes) do assert.matches(cause, select(2, address.parse(text, RULES)), 1, true) end
  end)

  it("that is in use is named, by every kind of server", function()
    local tcp, udp = raw.listen().address, raw.udp().address
    local unix = assert(mmp.broker { listen = "unix://" .. support.folder() .. "/bus" }).address
    local function check(where, ...)
      assert.equal("cannot listen on " .. where .. ": address already in use", support.fails("address_in_use", ...))
    end
    check(tcp, m3da.listen(tcp))
    check(tcp, mmp.broker { listen = tcp })
    check(unix, mmp.broker { listen = unix })
    check(udp, marathon.serve(m2m.tree(), { listen = udp }))
    assert.truthy(uv.fs_stat(unix:sub(8)))
  end)

  it("that this machine lacks, or that the system cannot use, is named", function()
    support.fails("address_unavailable", m3da.listen "tcp://192.0.2.1:0")
    support.fails("address_unavailable", marathon.serve(m2m.tree(), { listen = "udp://192.0.2.1:0" }))
    local where = "unix://" .. support.file("notes", "") .. "/bus"
    assert.equal("cannot connect to " .. where .. ": ENOTDIR", support.fails("network", connect(parse(where), 1)))
  end)

  it("that needs a privilege, or has no route, is named", function()
    local isolated = { "unshare", "--user", "--net", "true" }
    if process.start(isolated):wait() ~= 0 then return pending "this user may not make network namespaces" end
    table.move({ "lua5.4", support.file("alone.lua", [[
      print(select(3, require("m2m.m3da").listen "tcp://0.0.0.0:80"))
      print(select(3, require("m2m.net.transports.tcp").connect({ scheme = "tcp", host = "192.0.2.1", port = 1 }, 1)))]]),
    }, 1, 2, 4, isolated)
    local _, codes = process.start(isolated):wait()
    assert.same({ "permission", "unreachable" }, { codes:match "^(.*)\n(.*)\n$" })
  end)
end)

describe("a stream", function()
  local function echo_on(where, max_connections)
    local listener = assert(listen(parse(where), function(stream)
      stream.max_backlog = 1 << 16
      stream:start {
        on_data = function(_, bytes) stream:write(bytes) end, on_end = function() stream:close() end,
      }
    end))
    listener.max_connections = max_connections
    support.after_test(function() listener:close() end)
    return listener
  end

  local function check_echo(where)
    local stream, sent, size, echoed = assert(connect(parse(where), 5)), ("0123456789"):rep(500000), 0, {}
    stream:start { on_data = function(_, bytes) echoed[#echoed + 1], size = bytes, size + #bytes end }
    stream:write(sent)
    support.eventually(function() return size >= #sent end)
    stream:close()
    assert.is_true(table.concat(echoed) == sent)
  end

  it("carries megabytes in order over TCP and Unix sockets", function()
    check_echo(echo_on("tcp://localhost:0").address)
    check_echo(echo_on("unix://" .. support.folder() .. "/socket").address)
  end)

  it("works over IPv6", function()
    local probe = listen(parse "tcp://[::1]:0", print)
    if not probe then return pending "this machine has no IPv6 loopback" end
    probe:close()
    check_echo(echo_on("tcp://[::1]:0").address)
    local server = assert(marathon.serve(m2m.tree(), { listen = "udp://[::1]:0" }))
    assert.same({ [0] = true }, (assert(marathon.connect(server.address)):read { 0 }))
  end)

  it("takes over the socket file of a process that was killed, but no other file", function()
    local path = support.folder() .. "/socket"
    local listener = echo_on("unix://" .. path)
    assert(uv.fs_link(path, path .. ".stale"))
    listener:close()
    assert.is_nil(uv.fs_stat(path))
    check_echo(echo_on("unix://" .. path .. ".stale").address)
    support.fails("address_in_use", listen(parse("unix://" .. support.file("notes", "keep")), print))
    support.fails("not_found", listen(parse("unix://" .. path .. "/none/socket"), print))
  end)

  it("is refused past the limit of connections, until one closes", function()
    local where = echo_on("tcp://127.0.0.1:0", 1).address
    local first = raw.connect(where)
    assert.is_true(raw.connect(where):await_end())
    first:close()
    support.idle()
    check_echo(where)
  end)

  it("tries each address of a name, and gives up on a resolver at the deadline", function()
    local lookup, port = resolve.lookup, parse(echo_on("tcp://127.0.0.1:0").address).port
    support.after_test(function() resolve.lookup = lookup end)
    function resolve.lookup(host, done)
      local found = { { family = "inet", addr = "127.0.0.2" }, { family = "inet", addr = "127.0.0.1" } }
      if host == "two" then done(nil, found) elseif host == "none" then done "EAI_NONAME" end
    end
    check_echo("tcp://two:" .. port)
    assert.matches("tcp://none:99", support.fails("unresolved", connect(parse "none", 1)), 1, true)
    support.fails("timeout", connect(parse "slow", 0.01))
    support.fails("refused", connect(parse(raw.vacant_address()), 1))
  end)
end)
