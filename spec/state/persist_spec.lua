local directory = require "m2m.state.directory"
local m2m = require "m2m"
local process = require "spec.support.process"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

describe("a leaf that persists", function()
  local function restart(leaves)
    resources.close_all()
    return m2m.tree(leaves)
  end

  it("keeps each kind of value exactly, and others start afresh", function()
    local values = { a = false, b = math.mininteger, c = 0.1 + 0.2, d = "\xff\0", e = 1.0 }
    local function leaves()
      local list = { plain = 1 }
      for path, first in pairs { a = true, b = 0, c = 0.0, d = "", e = 0.0 } do list[path] = { value = first, persist = true } end
      return list
    end
    local tree = restart(leaves())
    for path, value in pairs(values) do assert(tree:set(path, value)) end
    tree:set("plain", 2)
    values.plain, tree = 1, restart(leaves())
    assert.same(values, tree:get "")
    assert.equal("float", math.type(tree:get "e"))
  end)

  it("stores nothing that its handler refuses, and writes nothing for the same value", function()
    local leaves = { x = { value = 1, persist = true, set = function(value) return value < 5 or nil, "no" end } }
    local tree = restart(leaves)
    tree:set("x", 2)
    local size = uv.fs_stat(directory.chosen .. "/state.db-wal").size
    tree:set("x", 2)
    support.fails("refused", tree:set("x", 7))
    assert.equal(size, uv.fs_stat(directory.chosen .. "/state.db-wal").size)
    assert.equal(2, restart(leaves):get "x")
  end)

  it("ignores, and keeps, a stored value that it no longer admits", function()
    restart { x = { value = 1, persist = true } }:set("x", 100)
    assert.equal(1, restart { x = { value = 1, max = 10, persist = true } }:get "x")
    assert.matches("ignored: x must be at most 10", support.take_log())
    assert.equal(100, restart { x = { value = 1, persist = true } }:get "x")
  end)

  it("says so if its stored value is damaged", function()
    local leaves = { x = { value = "first", persist = true } }
    restart(leaves):set("x", "second")
    local state = require "m2m.state"
    local database = assert(state.durable())
    assert(database:run "UPDATE leaves SET value = substr(value, 1, 3)")
    state.release(database)
    assert.equal("first", restart(leaves):get "x")
    assert.matches("ignored: that of x is damaged", support.take_log())
  end)

  it("cannot have a get handler, and says why it has nowhere to go", function()
    support.raises("no value to persist", function() m2m.tree { x = { get = print, persist = true } } end)
    directory.chosen = support.file("not a folder", "")
    support.raises("leaf 'x' cannot persist: cannot use the state", function() m2m.tree { x = { value = 1, persist = true } } end)
  end)

  it("works in plain Lua, and does not keep the loop running", function()
    local SCRIPT = [[
      local m2m = require "m2m"
      local tree, start = m2m.tree { starts = { value = 0, persist = true } }, m2m.now()
      tree:set("starts", tree:get "starts" + 1)
      m2m.run()
      print(tree:get "starts", m2m.now() - start < 4)]]
    for count = 1, 2 do assert.same({ 0, count .. "\ttrue\n", "" }, { process.lua(SCRIPT):wait() }) end
  end)
end)
