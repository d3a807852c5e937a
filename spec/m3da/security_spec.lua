local data = require "spec.support.data"
local directory = require "m2m.state.directory"
local envelope = require "m2m.m3da.wire.envelope"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local suite = require "m2m.m3da.security.suite"
local support = require "spec.support"

local PASSWORD, LIMITS = { password = "secret" }, envelope.limits {}

local function nonce(letter) return letter:rep(16) end

local function signed(sender, under, inner, credentials)
  local chosen = suite.new(credentials or PASSWORD)
  local payload = suite.encrypt(chosen, under, m3da.encode(inner))
  return m3da.encode { header = { id = "dev" }, payload = payload, footer = { mac = suite.mac(chosen, sender, payload, under) } }
end

local function unsealed(outer, under)
  return assert(m3da.decode(suite.decrypt(suite.new(PASSWORD), under, outer.payload)))
end

describe("our two ends with a password", function()
  local got, server

  local function listen(credentials, address)
    got = {}
    server = assert(m3da.listen(address or "tcp://127.0.0.1:0", {
      credentials =
        credentials, on_message = function(message, caller) got[#got + 1] = { message.body.n, caller.authenticated } end,
    }))
  end

  local function open(options, tree)
    local all = { server = server.address, id = "dev", max_backoff = 0.05 }
    for key, value in pairs(options) do all[key] = value end
    return assert(m3da.uplink(tree or m2m.tree(), all))
  end

  it("carry data and commands under each MAC and cipher, over TCP and UDP", function()
    for _, auth in ipairs(suite.AUTH.choices) do
      for i, cipher in ipairs(suite.CIPHER.choices) do
        local credentials = { password = "secret", auth = auth, cipher = cipher }
        listen(function() return credentials end, i % 2 == 0 and "udp://127.0.0.1:0" or nil)
        local command = server:send("dev", "who")
        local uplink <close> = open(credentials, m2m.tree {
          who = { command = function(_, caller) return tostring(caller.authenticated) end },
        })
        uplink:push("p", { n = i })
        assert.same({ "true", true, { { i, true } } }, { command:wait(10), uplink:flush(10), got })
      end
    end
  end)

  it("keep their nonces across a restart, in files that only their owner can read", function()
    local Guard, challenges = require "m2m.m3da.security.guard", 0
    local challenge = Guard.challenge
    support.after_test(function() Guard.challenge = challenge end)
    function Guard.challenge(...)
      challenges = challenges + 1
      return challenge(...)
    end
    listen { dev = "secret" }
    for n = 1, 3 do
      local uplink <close> = open(PASSWORD)
      assert(uplink:push("p", { n = n }) and uplink:flush(10))
      for _, name in ipairs { "state.db", "state.db-wal" } do
        assert.equal(0, require("luv").fs_stat(directory.chosen .. "/" .. name).mode & 63)
      end
    end
    assert.equal(1, challenges)
  end)

  it("keep the data, and say why, when they do not agree", function()
    local cases = {
      ["it seems to refuse our key"] = { password = "wrong" }, ["407: it wants a password"] = {},
      ["status 450, unsigned"] = { password = "secret", cipher = "none" },
      ["status 400, unsigned"] = { password = "secret", cipher = "aes-ctr-256" },
      ["status 403, unsigned"] = { password = "secret", id = "stranger" },
    }
    listen { dev = "secret" }
    for reason, options in pairs(cases) do
      options.durability = "memory"
      local uplink <close> = open(options)
      uplink:push("p", { n = 1 })
      support.eventually(function() return (uplink:stats().last_error or ""):find(reason, 1, true) end)
      assert.same({ 1, {} }, { uplink:stats().queued, got })
    end
    local logged = support.take_log()
    assert.not_matches("secret", logged)
    assert.matches(", as 'dev': its MAC is wrong, as with another password", logged)
    assert.matches(", as 'dev': its cipher is not aes%-cbc%-128", logged)
  end)

  it("let a device in unsigned only where its entry says so", function()
    for _, entry in ipairs { {}, { unsigned = false }, { phone = "+155" }, { password = "secret", unsigned = true } } do
      support.raises("give either a password or 'unsigned = true'", function() listen { dev = entry } end)
    end
    listen { dev = { unsigned = true } }
    local uplink = open {}
    assert(uplink:push("p", { n = 1 }) and uplink:flush(10))
    assert.same({ { 1, false } }, got)
  end)

  it("provision a device once, until an operator resets it", function()
    local registered = { registration_password = "welcome" }
    local function deliver(options)
      local uplink <close> = open(options)
      uplink:push("p", { n = #got + 1 })
      return uplink:flush(options.durability and 0.3 or 10)
    end
    listen { dev = registered }
    assert.is_nil((deliver { registration_password = "wrong", durability = "memory" }))
    assert.is_true(deliver(registered))
    local key = server.store:key "dev"
    assert.is_true(deliver(registered))
    assert.matches("status 403", select(2, deliver { registration_password = "welcome", durability = "memory" }))
    assert.equal(key, (server.store:key "dev"))
    server:reset "dev"
    assert.is_true(deliver(registered))
    assert.not_equal(key, (server.store:key "dev"))
    assert.same({ { 1, true }, { 2, true }, { 3, true } }, got)
  end)

  it("let no replayed, altered, unsigned or wrongly keyed envelope deliver or change anything", function()
    listen { dev = "secret" }
    server.store:set_nonce("dev", "nonce", nonce "a")
    local function request(under, next_nonce, credentials)
      return signed("dev", nonce(under), {
        header = { nonce = nonce(next_nonce) }, messages = { { path = "p", body = { n = 1 } } },
      }, credentials)
    end
    local genuine = raw.connect(server.address)
    genuine:send(request("a", "b"))
    local current = unsealed(genuine:take_envelope(), nonce "b").header.nonce
    local fresh = signed("dev", current, { header = { nonce = nonce "c" }, messages = { { path = "p", body = { n = 2 } } } })
    local forgeries = {
      request("a", "b"), request("x", "y"), m3da.encode { header = { id = "dev" }, messages = { { path = "p" } } },
      signed("dev", current, { header = { nonce = nonce "c" } }, { password = "wrong" }),
      signed("AIRVANTAGE", current, { header = { nonce = nonce "c" } }),
    }
    for at = 20, #fresh, 3 do
      forgeries[#forgeries + 1] = fresh:sub(1, at - 1) .. string.char(fresh:byte(at) ~ 1) .. fresh:sub(at + 1)
    end
    local before = data.describe(server.store.devices)
    for _, forgery in ipairs(forgeries) do
      local forger = raw.connect(server.address)
      forger:send(forgery .. forgery .. "\255")
      forger.handle:shutdown()
      assert.is_true(forger:await_end())
    end
    assert.same({ before, 1 }, { data.describe(server.store.devices), #got })
    genuine:send(fresh)
    assert.same({ 200, 2 }, { unsealed(genuine:take_envelope(), nonce "c").header.status, #got })
  end)
end)

describe("a device with a password", function()
  it("keeps a batch whole after an unsigned 400, and believes no unsigned max_size", function()
    local listener = raw.listen()
    local uplink = assert(m3da.uplink(m2m.tree(), { server = listener.address, id = "dev", password = "secret" }))
    local function request(server)
      server:take_envelope()
      server:send_envelope { header = { status = 401, challenge = "hmac-sha1", nonce = nonce "c" } }
      return unsealed(server:take_envelope(), nonce "c")
    end
    for _ = 1, 2 do uplink:push("p", { text = ("x"):rep(100) }) end
    local server = listener.accept()
    local first = request(server)
    server:send_envelope { header = { status = 400, batch = first.header.batch, max_size = 64 } }
    server = listener.accept()
    local poll = request(server)
    server:send(signed("AIRVANTAGE", poll.header.nonce, {
      header = { status = 200, batch = poll.header.batch, nonce = nonce "d" },
    }))
    local again = unsealed(server:take_envelope(), nonce "d")
    assert.same({ {}, first.header.batch, first.messages }, { poll.messages, again.header.batch, again.messages })
  end)

  it("takes nothing from a server that does not sign, and stores no challenge's nonce", function()
    local listener, ran = raw.listen(), false
    local tree = m2m.tree { go = { command = function() ran = true end } }
    local uplink = assert(m3da.uplink(tree, { server = listener.address, id = "dev", password = "secret" }))
    uplink:push("p", {})
    local server, secrets = listener.accept(), uplink:sender().session.carrier.settings.keys.secrets
    server:take_envelope()
    local stored = secrets:get "nonce"
    server:send_envelope { header = { status = 401, challenge = "hmac-md5", nonce = nonce "c" } }
    local again = server:take_envelope()
    local inner = unsealed(again, nonce "c")
    assert.same({ 20, stored }, { #again.footer.mac, inner.header.nonce })
    server:send_envelope { header = { status = 200, batch = inner.header.batch }, messages = { { path = "go" } } }
    assert.equal(407, server:take_envelope().header.status)
    server:send(signed("AIRVANTAGE", nonce "c", { header = { status = 200, nonce = nonce "d" }, messages = { { path = "go" } } }))
    assert.is_true(server:await_end())
    assert.same({ false, 1, stored }, { ran, uplink:stats().queued, secrets:get "nonce" })
    assert.not_equal(stored, envelope.parse(suite.decrypt(suite.new(PASSWORD), stored,
      listener.accept():take_envelope().payload), LIMITS).header.nonce)
  end)
end)
