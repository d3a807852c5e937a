local Inbox = require "m2m.agent.update.receiver"
local Shelf = require "m2m.agent.update.installed"
local envelope = require "m2m.m3da.wire.envelope"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local parts = require "m2m.bundle.parts"
local process = require "spec.support.process"
local support = require "spec.support"
local updates = require "spec.support.updates"

describe("an update over M3DA", function()
  local signer, state, ready, offsets, refuse_at

  local function connect(address, options)
    local shelf = assert(Shelf.open(state, signer.key, "base"))
    local inbox = Inbox.new(state, { key = signer.key, shelf = shelf, on_ready = function(update) ready = update end })
    local function part(args)
      offsets[#offsets + 1] = args.offset
      if args.offset == refuse_at then return nil, "not this one" end
      return inbox:part(args)
    end
    local tree = m2m.tree {
      ["@sys.update.part"] = { command = part }, go = { command = function() end },
      ["@sys.update.install"] = { command = function(args) return inbox:install(args) end },
    }
    options = options or {}
    options.server, options.id = address, options.id or "dev"
    return assert(m3da.uplink(tree, options))
  end

  --- The clock is hurried, since a device polls at most once a second.
  local function outcome_of(command)
    return table.unpack(support.eventually(function()
      support.advance(0.02)
      local outcome = table.pack(command:wait(0))
      return outcome[3] ~= "timeout" and outcome
    end, 60))
  end

  before_each(function()
    signer, state, ready, offsets, refuse_at = updates.signer(), support.folder(), nil, {}, nil
  end)

  for _, case in ipairs {
    { "tcp", 1 << 20 }, { "tcp", 100000, "pw" }, { "udp", 100000 }, { "udp", 1 << 20, "pw" },
  } do
    local scheme, size, password = table.unpack(case)
    it(("carries %d bytes over %s, %s"):format(size, scheme, password and "signed" or "unsigned"), function()
      local server = assert(m3da.listen(scheme .. "://127.0.0.1:0", { credentials = password and { dev = password } }))
      local script = updates.script(size)
      local command = assert(server:update("dev", signer.sign(script, 2)))
      connect(server.address, { password = password, durability = "memory" })
      assert.equal("version 2 is on trial", assert(outcome_of(command)))
      assert.is_true(ready.source == script)
    end)
  end

  it("cuts parts that fit any packet, whatever the device's id, the ticket and the offset", function()
    local package = ("x"):rep(1 << 20)
    for _, max_packet in ipairs { 512, 1200, 24000 } do
      for _, device in ipairs { "d", ("d"):rep(255) } do
        local both = assert(m3da.listen({ "tcp://127.0.0.1:0", "udp://127.0.0.1:0" }, { max_packet = max_packet }))
        local size = both:part_size(device)
        local part = parts.part(package, parts.id_of(package), 1000000, size)
        part.ticket = 0x7fffffff
        assert.is_true(size > 0 and #envelope.encode_message(part) <= envelope.room(max_packet, device, true))
      end
    end
  end)

  it("works as a plain list of commands, all queued at once", function()
    local server, last = assert(m3da.listen "tcp://127.0.0.1:0"), nil
    for _, command in ipairs(updates.commands(signer.sign(updates.script(30000), 1), 100)) do
      last = assert(server:send("dev", command.path, command.body))
    end
    connect(server.address)
    assert.equal("version 1 is on trial", outcome_of(last))
  end)

  it("fails with a part's reason, sends no more, and resumes when it is sent again", function()
    local server, package = assert(m3da.listen "udp://127.0.0.1:0"), signer.sign(updates.script(20000), 1)
    refuse_at = 5000
    connect(server.address)
    assert.equal("not this one", support.fails("refused", outcome_of(server:update("dev", package, { part_size = 500 }))))
    assert.same({}, server.store:undelivered("dev", 1 << 20))
    assert(outcome_of(server:send("dev", "go")))
    assert.is_true(#offsets < 20)
    refuse_at, offsets = nil, {}
    assert(outcome_of(server:update("dev", package)))
    assert.same({ 0, 5000 }, { offsets[1], offsets[2] })
  end)

  it("spends one part on a package that the device will not take", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    connect(server.address)
    local command = server:update("dev", updates.signer().sign(updates.script(100000), 1))
    assert.matches("another key", support.fails("refused", outcome_of(command)))
    assert.same({ 0 }, offsets)
  end)

  it("goes on by itself when the device is killed in the middle of a part", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    local device = support.file("device.lua", [[
      local address, state, key_file, fatal_offset = ...
      local key = require("m2m.bundle.keys").load_public_key(key_file)
      local inbox = require("m2m.agent.update.receiver").new(state, {
        key = key, shelf = require("m2m.agent.update.installed").open(state, key, ""), on_ready = function() end,
      })
      assert(require("m2m.m3da").uplink(require("m2m").tree {
        ["@sys.update.install"] = { command = function(args) return inbox:install(args) end },
        ["@sys.update.part"] = { command = function(args)
          if args.offset == tonumber(fatal_offset) then require("luv").kill(require("luv").os_getpid(), "sigkill") end
          return inbox:part(args)
        end },
      }, { server = address, id = "dev" }))]])
    local command = server:update("dev", signer.sign(updates.script(200000), 4), { part_size = 10000 })
    assert.equal(137, process.m2m("run", device, "--", server.address, state, signer.key_file, "100000"):wait())
    process.m2m("run", device, "--", server.address, state, signer.key_file, "never")
    assert.equal("version 4 is on trial", assert(command:wait(30)))
  end)

  it("lets a later update replace one that is on its way", function()
    local server = assert(m3da.listen "tcp://127.0.0.1:0")
    local first = server:update("dev", signer.sign(updates.script(100000), 1))
    local second = server:update("dev", signer.sign("return", 2))
    support.fails("cancelled", first:wait(5))
    connect(server.address)
    assert.same({ "version 2 is on trial", { 0 } }, { outcome_of(second), offsets })
  end)

  it("makes do with a queue that is nearly full, and fails on a full one or a closed server", function()
    local server, package = assert(m3da.listen "tcp://127.0.0.1:0"), signer.sign(updates.script(2000), 1)
    local command = server:update("dev", package, { part_size = 100 })
    for _ = 1, 1023 do assert(server:send("dev", "go") and server:send("away", "go")) end
    local waiting = assert(server:update("away", package))
    for _ = 1, 1024 do server:send("full", "go") end
    support.fails("limit", server:update("full", package))
    connect(server.address, { durability = "memory" })
    assert(outcome_of(command))
    server:close()
    support.fails("closed", waiting:wait(5))
    support.fails("closed", server:update("dev", package))
    support.raises("'package' must be", function() server:update("dev") end)
    support.raises("did you mean 'part_size'", function() server:update("dev", package, { partsize = 1 }) end)
  end)

  it("carries a folder from m2m m3da serve --update, over UDP", function()
    local contents = { ["main.lua"] = "return", ["lib/data"] = updates.script(20000) }
    local server = process.m2m("m3da", "serve", "--listen", "udp://127.0.0.1:0", "--password", "pw",
      "--update", "dev=" .. support.file("app.m2u", signer.sign_folder(contents, 3)))
    connect(server:await("err", "listening on (%S+)\n"), { password = "pw", durability = "memory" })
    support.eventually(function()
      support.advance(0.01)
      return server.err:find "dev took its update: version 3 is on trial"
    end)
    assert.same(contents, updates.contents(ready.folder))
  end)

  it("is sent by m2m m3da serve --update, which logs each outcome", function()
    local good, foreign = support.file("a", signer.sign("return", 3)), support.file("b", updates.signer().sign("return", 3))
    local server = process.m2m("m3da", "serve", "--listen", "tcp://127.0.0.1:0", "--password", "pw",
      "--update", "one=" .. foreign, "--update", "two=" .. good)
    local address = server:await("err", "listening on (%S+)\n")
    connect(address, { id = "one", password = "pw", durability = "memory" })
    server:await("err", "the update of one failed: the package is signed with another key")
    connect(address, { id = "two", password = "pw", durability = "memory", name = "two" })
    server:await("err", "two took its update: version 3 is on trial")
    for _, case in ipairs {
      { 1, "not signed", "d=" .. support.file("s.lua", "print(1)") }, { 1, "no such file", "d=" .. state .. "/none" },
      { 2, "is not DEVICE=FILE", good }, { 2, "twice", "d=" .. good, "--update", "d=" .. good },
    } do
      local status, _, err =
        process.m2m("m3da", "serve", "--listen", "tcp://127.0.0.1:0", "--update", table.unpack(case, 3)):wait()
      assert.same({ case[1], case[2] }, { status, err:match(case[2]) })
    end
  end)
end)
