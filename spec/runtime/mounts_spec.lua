-- Who may write through a mount or a mirror, and how a write is refused.

local m2m = require "m2m"
local marathon = require "m2m.marathon"
local mmp = require "m2m.mmp"
local support = require "spec.support"

local STRANGER = { protocol = "test", peer = "somewhere", authenticated = false }
local FRIEND = { protocol = "test", peer = "somewhere", authenticated = true }

--- Returns which of a stranger, an authenticated caller and the script get through.
local function admitted(try)
  local names = {}
  for _, who in ipairs { { "stranger", STRANGER }, { "friend", FRIEND }, { "script" } } do
    local done, message, code = try(who[2])
    if done then names[#names + 1] = who[1] else assert.equal("read_only", code, message) end
  end
  return table.concat(names, " ")
end

describe("`writable`", function()
  local function new_remote()
    return m2m.tree { x = { value = 1, writable = true }, go = { command = function() end } }
  end

  for _, case in ipairs {
    { nil, "stranger friend script" }, { true, "stranger friend script" }, { "authenticated", "friend script" },
    { false, "script" },
  } do
    local writable, expected = case[1], case[2]

    local function check_rights(tree)
      assert.equal(expected, admitted(function(caller) return tree:set("m.x", 2, caller) end))
      assert.equal(expected, admitted(function(caller) return tree:set_text("m.x", "3", caller) end))
      assert.equal(expected, admitted(function(caller) return tree:check("m.x", 2, caller) end))
      assert.equal(3, tree:get("m.x", STRANGER))
    end

    it(("as %s lets these through a mount: %s"):format(writable, expected), function()
      local tree, held = m2m.tree(), 1
      tree:mount("m", {
        get = function() return held end, set = function(_, value) held = value end, call = function() end,
        writable = writable,
      })
      check_rights(tree)
      assert.equal(expected, admitted(function(caller) return tree:call("m.go", {}, caller) end))
    end)

    it(("as %s lets these through a mount on the bus: %s"):format(writable, expected), function()
      local tree, broker = m2m.tree(), assert(mmp.broker { listen = "tcp://127.0.0.1:0" })
      mmp.expose(new_remote(), assert(mmp.connect(broker.address, { name = "app" })))
      mmp.mount(tree, "m", assert(mmp.connect(broker.address, { name = "agent" })), "app", { writable = writable })
      check_rights(tree)
      assert.equal(expected, admitted(function(caller) return tree:call("m.go", {}, caller) end))
    end)

    it(("as %s lets these through a mirror, where its row agrees: %s"):format(writable, expected), function()
      local tree, exchange = m2m.tree(), { [100] = "x", [101] = "x", [102] = "x" }
      local server = assert(marathon.serve(new_remote(), { listen = "udp://127.0.0.1:0", exchange = exchange }))
      assert(marathon.mirror(tree, assert(marathon.connect(server.address)), { path = "m", writable = writable, exchange = {
        [100] = { name = "x", writable = true }, [101] = { name = "fixed", writable = false }, [102] = "plain",
      } }))
      support.eventually(function() return tree:get "m.x" end)
      check_rights(tree)
      assert.equal("script", admitted(function(caller) return tree:set("m.fixed", 2, caller) end))
      assert.equal(writable and expected or "script", admitted(function(caller) return tree:set("m.plain", 2, caller) end))
    end)
  end

  it("can ask for an authenticated caller in one row of a mirror", function()
    local tree = m2m.tree()
    local server = assert(marathon.serve(new_remote(), { listen = "udp://127.0.0.1:0", exchange = { [100] = "x" } }))
    assert(marathon.mirror(tree, assert(marathon.connect(server.address)), {
      path = "m", exchange = { [100] = { name = "x", writable = "authenticated" } },
    }))
    support.eventually(function() return tree:get "m.x" end)
    assert.equal("friend script", admitted(function(caller) return tree:set("m.x", 2, caller) end))
  end)

  it("is misuse with any other value, or outside the handler", function()
    support.raises("'writable' must be true, false or", function() m2m.tree():mount("m", { get = print, writable = "yes" }) end)
    support.raises("belongs in the handler", function() m2m.tree():mount("m", { get = print }, { writable = false }) end)
  end)
end)

describe("a value that is refused", function()
  it("is named in words that need no Lua", function()
    local tree = m2m.tree { x = 1.5 }
    tree:mount("m", { get = print, set = print, describe = function() return { type = "u8" } end })
    for value, words in pairs { [m2m.null] = "null", [{ 1, 2 }] = "a list", [{ a = 1 }] = "a map", text = "a string" } do
      assert.same({ nil, "x is of type f64, and cannot hold " .. words, "type" }, { tree:set("x", value) })
      assert.same({ nil, "m.y is of type u8, and cannot hold " .. words, "type" }, { tree:set("m.y", value) })
    end
    support.raises("got null", function() m2m.sleep(m2m.null) end)
  end)
end)

describe("a mount whose handler uses its own tree", function()
  it("is left out where it comes back to itself", function()
    local tree, heard = m2m.tree { x = 1 }, {}
    tree:mount("m", {
      get = function(path) return tree:get(path) end,
      watch = function(path, notify) return tree:watch(path, function(value, changed) notify(changed, value) end) end,
    })
    assert.same({ x = 1, m = { x = 1 } }, tree:get "")
    tree:watch("m", function(_, path) heard[#heard + 1] = path end)
    tree:set("x", 2)
    assert.same({ "m.x" }, heard)
    assert.matches("the mount at m leads back to itself", support.take_log())
  end)
end)
