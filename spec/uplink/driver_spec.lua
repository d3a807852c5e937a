-- The contract of uplink/driver.lua, which every driver has to pass.

local Network = require "m2m.test.network"
local Owner = require "m2m.loop.owner"
local RecordingServer = require "m2m.test.uplink"
local Uplink = require "m2m.uplink"
local check = require "m2m.base.check"
local json = require "m2m.json"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local support = require "spec.support"
local uv = require "luv"

--- Each gives a driver's server, which is at first away:
---   open(tree, options)  an uplink to it
---   set_away(is_away)
---   bodies()             what it has stored, in order
--- and, if it can do so:
---   refuses_deep         true if it refuses any batch that has a record with the key `deep`
---   send(path, body)     a command; gives a function that gives its result and message, once it has them
local SERVERS = {}

local function m3da_server(where)
  local owner, bodies, store, server = Owner.new { transports = Network.new().transports }, {}, nil, nil
  local function on_batch(messages)
    for _, message in ipairs(messages) do table.insert(bodies, message.body) end
  end
  return {
    open = function(tree, options)
      return owner:call(m3da.uplink, tree, check.merge(options, { server = where, max_backoff = 4, poll = 20 }))
    end,
    set_away = function(is_away)
      if is_away then return server:close() end
      server = assert(owner:call(m3da.listen, where, { store = store, on_batch = on_batch, max_depth = 8 }))
      store = server.store
    end,
    bodies = function() return bodies end,
    refuses_deep = true,
    send = function(path, body)
      local command = assert(server:send("dev", path, body))
      return function() return command:wait(0) end
    end,
  }
end

SERVERS["M3DA on a stream"] = function() return m3da_server "tcp://fleet" end
SERVERS["M3DA on datagrams"] = function() return m3da_server "udp://fleet" end

SERVERS["the recording driver"] = function()
  local server = RecordingServer.new()
  server:set_away(true)
  function server.refuses(message) return message.body.deep end
  return {
    open = function(tree, options) return Uplink.open(server.driver, tree, options) end,
    set_away = function(is_away) server:set_away(is_away) end,
    bodies = function()
      local bodies = {}
      for i, message in ipairs(server.messages) do bodies[i] = message.body end
      return bodies
    end,
    refuses_deep = true,
    send = function(path, body)
      local ticket = server:send(path, body)
      return function() return require("m2m.uplink.records").outcome(server.responses[ticket]) end
    end,
  }
end

SERVERS["the guide's example"] = function()
  local spool, base = require "spec.support.guide" "m2m.spool.init", support.folder()
  local here, away = base .. "/stick", base .. "/unplugged"
  assert(uv.fs_mkdir(away, 448))
  return {
    open = function(tree, options) return spool.uplink(tree, check.merge(options, { folder = here })) end,
    set_away = function(is_away) assert(uv.fs_rename(is_away and here or away, is_away and away or here)) end,
    bodies = function()
      local bodies = {}
      for _, name in ipairs(uv.fs_stat(here) and require("m2m.state.files").list(here) or {}) do
        for line in io.lines(here .. "/" .. name) do table.insert(bodies, assert(json.decode(line)).body) end
      end
      table.sort(bodies, function(a, b) return (a.n or 0) < (b.n or 0) end)
      return bodies
    end,
  }
end

local CATCH_UP = 120

for _, name in ipairs(check.sorted_keys(SERVERS)) do
  describe("an uplink on " .. name, function()
    local server, tree, runs

    local function open(options)
      return assert(server.open(tree, check.merge({ id = "dev" }, options or {})))
    end

    local function push(uplink, first, last, options)
      for n = first, last do assert(uplink:push("p", { n = n }, options)) end
    end

    local function numbers()
      local found = {}
      for _, body in ipairs(server.bodies()) do found[#found + 1] = body.n end
      return found
    end

    before_each(function()
      support.freeze()
      server, runs = SERVERS[name](), 0
      tree = m2m.tree {
        level = { value = 1, writable = true, max = 9 },
        go = { command = function(args)
          runs = runs + 1
          m2m.sleep(args.takes or 0)
          return "went"
        end },
      }
    end)

    it("opens while its server is away, and delivers each record once when that is back", function()
      local uplink = open()
      push(uplink, 1, 1500)
      support.run_for(CATCH_UP)
      assert.same({ 1500, 0, "string" }, { uplink:stats().queued, uplink:stats().accepted, type(uplink:stats().last_error) })
      assert.is_false(uplink:has_reached())
      server.set_away(false)
      support.run_for(CATCH_UP)
      assert.same(support.range(1, 1500), numbers())
      assert.same({ connected = true, queued = 0, held = 0, bytes = 0, accepted = 1500, set_aside = 0, dropped = 0, refused = 0 },
        uplink:stats())
      assert.is_true(uplink:has_reached())
    end)

    it("sends nothing inside `push` or after `close`, and the next uplink sends what is left", function()
      server.set_away(false)
      local uplink = open()
      push(uplink, 1, 2)
      assert.same({}, numbers())
      uplink:close()
      support.run_for(CATCH_UP)
      assert.same({ {}, false }, { numbers(), uplink:stats().connected })
      push(open(), 3, 3)
      support.run_for(CATCH_UP)
      assert.same({ 1, 2, 3 }, numbers())
    end)

    it("follows policies and reports, and `connect_now` overrides them and the back-off", function()
      local uplink = open { policies = { hourly = { latency = 3600 } } }
      push(uplink, 1, 1)
      push(uplink, 2, 2, { policy = "hourly" })
      support.run_for(CATCH_UP)
      server.set_away(false)
      uplink:connect_now()
      support.run_for(5.1) -- datagrams that found nobody are sent again after 5 s
      assert.same({ 1, 2 }, numbers())
      uplink:report("level", { policy = "hourly" })
      support.run_for(3599)
      assert.equal(2, #server.bodies())
      support.run_for(CATCH_UP)
      assert.equal(3, #server.bodies())
    end)

    it("blames misuse on its own name, and knows the options of every uplink", function()
      support.raises(".uplink: unknown option 'durabilty'; did you mean 'durability'?", function() open { durabilty = 1 } end)
      support.raises(".uplink: policy 'p': it needs", function() open { policies = { p = {} } } end)
    end)

    local sample = SERVERS[name]()
    if sample.refuses_deep then
      it("sets aside the one record that its server refuses", function()
        local uplink = open()
        server.set_away(false)
        push(uplink, 1, 12)
        assert(uplink:push("p", { n = 13, deep = { { { { { { { { { { 1, 2 } } } } } } } } } } }))
        push(uplink, 14, 20)
        support.fails("refused", uplink:flush(CATCH_UP))
        assert.same({ 19, 1, 14 }, { #numbers(), uplink:stats().set_aside, numbers()[13] })
      end)
    end

    if sample.send then
      it("runs writes and commands once, and sends their outcomes", function()
        open()
        server.set_away(false)
        local written, refused = server.send("", { level = 5 }), server.send("", { level = 10 })
        local ran = server.send("go", { takes = 30 })
        support.run_for(CATCH_UP)
        assert.same({ true, "went", 1, 5 }, { written(), ran(), runs, tree:get "level" })
        assert.matches("level", support.fails("refused", refused()))
      end)

      it("answers a command that a restart cut short, and does not run it again", function()
        local uplink = open()
        server.set_away(false)
        local outcome = server.send("go", { takes = 1000 })
        support.run_for(CATCH_UP)
        uplink:close()
        open()
        support.run_for(CATCH_UP)
        assert.matches("^interrupted by a restart", support.fails("refused", outcome()))
        assert.equal(1, runs)
      end)
    end
  end)
end
