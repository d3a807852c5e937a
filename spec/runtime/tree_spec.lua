local m2m = require "m2m"
local support = require "spec.support"

local fails, raises = support.fails, support.raises
local PEER = { protocol = "test", peer = "somewhere", authenticated = false }

describe("a tree", function()
  it("gives leaves by path, and branches as nested tables", function()
    local tree = m2m.tree {
      ["a.b"] = { value = 1 }, ["a.c.d"] = { get = function() return false end }, ["a.run"] = { command = print },
      ["a.unset"] = { type = "u8" }, ["input[1]"] = "x", ["input[2].level"] = 0.5,
    }
    assert.same({ 1, false }, { tree:get "a.b", tree:get "a.c.d" })
    assert.same({ a = { b = 1, c = { d = false } }, input = { "x", { level = 0.5 } } }, tree:get "")
    fails("not_found", tree:get "a.missing")
    fails("not_found", tree:get "a.b.below")
    fails("no_value", tree:get "a.unset")
    fails("not_a_variable", tree:get "a.run")
    fails("not_a_variable", tree:set("a", 1))
    fails("not_a_command", tree:call "a.b")
  end)

  it("holds each integer type to its range", function()
    local ranges = { u8 = { 0, 255 }, i16 = { -32768, 32767 }, u16 = { 0, 65535 }, i32 = { -1 << 31, (1 << 31) - 1 } }
    ranges.i8, ranges.u32 = { -128, 127 }, { 0, (1 << 32) - 1 }
    for name, range in pairs(ranges) do
      local tree = m2m.tree { x = { type = name } }
      assert.is_true(tree:set("x", range[1]) and tree:set("x", range[2] + 0.0))
      fails("range", tree:set("x", range[1] - 1))
      fails("range", tree:set("x", range[2] + 1))
      for _, wrong in ipairs { 1.5, "1", true, {}, 0 / 0, math.huge, m2m.null } do fails("type", tree:set("x", wrong)) end
      assert.same({ range[2], "integer" }, { tree:get "x", math.type(tree:get "x") })
    end
    fails("range", m2m.tree({ x = 0 }):set("x", 2.0 ^ 63))
  end)

  it("holds floats to their type, min and max", function()
    local tree = m2m.tree { x = { type = "f32", value = 60, min = 30, max = 90 }, y = { type = "f32" } }
    assert.equal("float", math.type(tree:get "x"))
    assert.equal("x must be at most 90, not 90.5", fails("range", tree:set("x", 90.5)))
    fails("range", tree:set("x", 0 / 0))
    fails("range", tree:set("y", 1e39))
    assert.is_true(tree:set("y", math.huge) and tree:set("y", 84.83))
    assert.same({ x = 60, y = 84.83 }, tree:get "")
  end)

  it("lets peers write only what is writable, and the script anything", function()
    local tree = m2m.tree { open = { value = 1, writable = true }, shut = 1, own = { command = print, writable = false } }
    assert.is_true(tree:set("open", 2, PEER) and tree:set("shut", 2))
    fails("read_only", tree:set("shut", 3, PEER))
    fails("read_only", tree:call("own", {}, PEER))
    fails("not_found", tree:get("bad path", PEER))
  end)

  it("gives handlers the caller, lets them wait, and takes their refusals", function()
    local seen = {}
    local tree = m2m.tree {
      x = { value = 1, writable = true, set = function(value, caller)
        m2m.sleep(0)
        seen[#seen + 1] = caller or "script"
        if value == 13 then return nil, "unlucky" end
      end },
      add = { command = function(args, caller) return args.a + args.b, caller end },
    }
    assert.is_true(tree:set("x", 2) and m2m.spawn(tree.set, tree, "x", 3, PEER):join())
    assert.equal("unlucky", fails("refused", tree:set("x", 13)))
    assert.same({ 3, { "script", PEER, "script" } }, { tree:get "x", seen })
    assert.equal(5, tree:call("add", { a = 2, b = 3 }))
  end)

  it("logs a handler's error or wrong value, and carries on", function()
    local tree = m2m.tree {
      broken = { get = function() error "no sensor" end }, fine = 1,
      wrong = { type = "u8", get = function() return 300 end },
    }
    assert.matches("no sensor", fails("failed", tree:get "broken"))
    fails("failed", tree:get "wrong")
    fails("read_only", tree:set("wrong", 1))
    assert.same({ fine = 1 }, tree:get "")
    assert.matches("handler of broken failed.*traceback.*wrong is of type u8", support.take_log())
  end)

  it("warns when the script's own value does not fit a type that it never chose", function()
    local tree = m2m.tree { guessed = { value = 20, writable = true }, chosen = { type = "i64" } }
    support.fails("type", tree:set("chosen", 20.5))
    support.fails("type", tree:set("guessed", 20.5, { protocol = "mmp" }))
    support.fails("type", tree:set("guessed", "hot"))
    support.fails("type", tree:set("guessed", 20.5))
    assert.equal("warn guessed is of type i64, and cannot hold 20.5; give it a 'type'", support.take_log())
  end)

  it("names the mistake in a declaration", function()
    support.raises('not nested; write ["boiler.heat"] =', function() m2m.tree { boiler = { heat = { value = 1 } } } end)
    local mistakes = {
      ["unknown option 'writeable'; did you mean 'writable'?"] = { x = { value = 1, writeable = true } },
      ["'type' must be one of bool, i8, u8"] = { x = { type = "float" } },
      ["leaf 'x': it needs a 'type' or a 'value'"] = { x = {} },
      ["x must be at least 2"] = { x = { value = 1, min = 2 } },
      ["'min' is above 'max'"] = { x = { type = "u8", min = 2, max = 1 } },
      ["need a numeric 'type'"] = { x = { value = "a", max = 1 } },
      ["a command takes no 'value'"] = { x = { command = print, value = 1 } },
      ["needs 'set' to be writable"] = { x = { get = print, writable = true } },
      ["bad path 'a..b'"] = { ["a..b"] = 1 }, ["bad path 'a.@b'"] = { ["a.@b"] = 1 },
      ["'a' is a leaf, so 'a.b' cannot be under it"] = { a = 1, ["a.b"] = 2 },
    }
    for message, leaves in pairs(mistakes) do raises(message, function() m2m.tree(leaves) end) end
    local tree = m2m.tree { x = 1 }
    raises("'x' is already defined", function() tree:define("x", 2) end)
    raises("bad path 'a b'", function() tree:get "a b" end)
    raises("'path' must be a string", function() tree:get() end)
    raises("'path' must be a string", function() tree:get(nil, PEER) end)
    raises("'caller' must be a table, got 1", function() tree:set("x", ("a"):gsub("a", "b")) end)
    raises("call it with a colon", function() tree.get "x" end)
  end)
end)

describe("a watcher", function()
  it("hears of each change at or below its path, until it is cancelled", function()
    local tree, heard = m2m.tree { ["a.x"] = { value = 0, writable = true }, ab = 0 }, {}
    local watcher = tree:watch("a", function(...) heard[#heard + 1] = { ... } end)
    tree:set("a.x", 1, PEER)
    tree:set("a.x", 1)
    tree:set("ab", 1)
    tree:define("a.later", false)
    tree:set("a.later", true)
    watcher:cancel()
    tree:set("a.x", 2)
    assert.same({ { 1, "a.x", PEER }, { true, "a.later" } }, heard)
  end)

  it("hears in order, even of changes that another watcher makes", function()
    local tree, heard = m2m.tree { x = 0 }, {}
    tree:watch("x", function(value) tree:set("x", math.min(value, 10)) end)
    tree:watch("x", function(value) heard[#heard + 1] = value end)
    tree:set("x", 99)
    assert.same({ 99, 10 }, heard)
  end)

  it("that cannot keep up has a bounded number of calls, and still hears the last value", function()
    local tree, calls, last = m2m.tree { x = 0 }, 0, nil
    tree:watch("x", function(value)
      calls, last = calls + 1, value
      m2m.sleep(1)
    end)
    for value = 1, 5000 do tree:set("x", value) end
    assert.equal(1024, calls)
    support.advance(1.1)
    assert.same({ 1025, 5000 }, { calls, last })
    assert.matches("cannot keep up", support.take_log())
  end)

  it("holds up nobody by waiting, failing or never coming to rest", function()
    local tree = m2m.tree { x = 0, y = 0 }
    tree:watch("y", function() m2m.sleep(5) end)
    tree:watch("y", function() error "broken" end)
    assert.is_true(tree:set("y", 1))
    assert.matches("a watcher of y failed", support.take_log())
    local _ <close> = tree:watch("x", function(value) tree:set("x", value + 1) end)
    tree:set("x", 1)
    m2m.sleep(0)
    assert.is_true(tree:get "x" > 1000)
  end)
end)

describe("a mount", function()
  local tree, store

  before_each(function()
    tree, store = m2m.tree(), { ["a.x"] = 1 }
  end)

  it("passes on the path below it, and the caller", function()
    tree:mount("m", {
      get = function(path) return store[path] end,
      set = function(path, value, caller) store[path] = { value, caller } end,
      call = function(path, args) return path .. args[1] end,
    })
    assert.same({ 1, true, "go!" }, { tree:get "m.a.x", tree:set("m.y", 2, PEER), tree:call("m.go", { "!" }) })
    assert.same({ 2, PEER }, store.y)
    fails("not_found", tree:get "m.missing")
    raises("'m' is a mount", function() tree:define("m.z", 1) end)
  end)

  it("is read as a branch through its list, and is read-only without set", function()
    local children = { [""] = { "a" }, a = { "x", 0.5, true } }
    tree:mount("top.m", { get = function(path) return store[path] end, list = function(path) return children[path] end })
    assert.same({ m = { a = { x = 1 } } }, tree:get "top")
    fails("read_only", tree:set("top.m.a.x", 2))
    fails("not_a_command", tree:call "top.m.a")
  end)

  it("tells watchers of writes, or of whatever its own watch reports", function()
    local heard, notify, stopped = {}, nil, false
    local watcher = tree:watch("", function(value, path) heard[#heard + 1] = path .. "=" .. value end)
    tree:mount("plain", { get = print, set = function() end })
    tree:mount("live", { get = print, set = function() end, watch = function(_, fn)
      notify = fn
      return function() stopped = true end
    end })
    tree:set("plain.x", 1)
    tree:set("live.x", 2)
    notify("y", 3)
    watcher:cancel()
    assert.same({ { "plain.x=1", "live.y=3" }, true }, { heard, stopped })
  end)
end)
