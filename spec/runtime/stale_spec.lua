local m2m = require "m2m"
local marathon = require "m2m.marathon"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("a leaf with stale_after", function()
  local tree, heard

  local function watch(path, options)
    local function note(value, leaf) heard[#heard + 1] = ("%s=%s"):format(leaf, value) end
    if options and options.on_stale then options.on_stale = note end
    local watcher = tree:watch(path, note, options)
    support.after_test(function() watcher:cancel() end)
  end

  before_each(function()
    support.freeze()
    heard, tree = {}, m2m.tree { ["s.t"] = { value = 1, stale_after = 10 }, ["s.unit"] = "K" }
  end)

  it("fails to read after that long with no write, even of the same value", function()
    support.run_for(9)
    tree:set("s.t", 1)
    support.run_for(9)
    support.fails("type", tree:set("s.t", "x"))
    assert.equal(1, tree:get "s.t")
    support.run_for(1)
    assert.equal("s.t is stale: nothing has written it for 10 s", support.fails("stale", tree:get "s.t"))
    assert.same({ unit = "K" }, tree:get "s")
    tree:set("s.t", 1)
    assert.equal(1, tree:get "s.t")
    require("m2m.test.clock").jump(10)
    support.fails("stale", tree:get "s.t")
  end)

  it("goes stale if it is never written", function()
    tree:define("late", { type = "u8", stale_after = 5 })
    support.fails("no_value", tree:get "late")
    support.run_for(5)
    support.fails("stale", tree:get "late")
  end)

  it("is not served from MarathonTP's cache", function()
    local server = assert(marathon.serve(tree, { listen = "udp://127.0.0.1:0", exchange = { [100] = "s.t" } }))
    support.run_for(10)
    assert.equal("{1.1:A:1:1:2:Nil:0}", raw.udp():ask("{1.1:R:1:1:100}", server.address))
  end)

  it("gives nothing to a watcher with no on_stale", function()
    watch "s"
    watch("s", { debounce = 1 })
    watch("s", { period = 1 })
    watch("s", { below = 0 })
    support.run_for(30)
    assert.same({}, heard)
  end)

  it("calls on_stale once, and the function again with the next value", function()
    watch("s", { on_stale = true, period = 3 })
    support.run_for(30)
    watch("s.t", { on_stale = true, above = 0 })
    support.idle()
    assert.same({ "s.t=nil", "s.t=nil" }, heard)
    tree:set("s.t", 1)
    assert.same({ "s.t=nil", "s.t=nil", "s.t=1", "s.t=1" }, heard)
  end)

  it("ends a hold and a debounce that its last value began", function()
    watch("s.t", { on_stale = true, above = 1, hold = 15 })
    watch("s.t", { on_stale = true, debounce = 15 })
    tree:set("s.t", 2)
    support.run_for(30)
    assert.same({ "s.t=nil", "s.t=nil" }, heard)
  end)

  it("is as a handler or a mount that a watch fails to read", function()
    local reading = 5
    tree:define("probe", { get = function() return reading, "no answer" end })
    tree:mount("m", { get = function() return reading end })
    watch("probe", { on_stale = true, above = 9, period = 1 })
    watch("m.x", { on_stale = true, above = 9, period = 1 })
    support.run_for(1)
    reading = nil
    support.run_for(5)
    table.sort(heard)
    assert.same({ "m.x=nil", "probe=nil" }, heard)
  end)

  it("can have neither get nor command", function()
    support.raises("no value to go stale", function() tree:define("a", { get = print, stale_after = 1 }) end)
    support.raises("takes no 'stale_after'", function() tree:define("a", { command = print, stale_after = 1 }) end)
    support.raises("above 0", function() tree:define("a", { value = 1, stale_after = 0 }) end)
  end)
end)
