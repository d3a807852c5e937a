-- Mounts that lead back to their own tree.

local m2m = require "m2m"
local mmp = require "m2m.mmp"
local support = require "spec.support"

describe("a loop of mounts", function()
  local broker, trees, clients, mounts, reads

  --- A program that is `old` does not know the probe.
  local function start(name, target, is_old)
    trees[name] = m2m.tree {
      x = { value = 1, writable = true }, go = { command = function() end },
      reads = { get = function()
        reads = reads + 1
        return 0
      end },
    }
    clients[name] = assert(mmp.connect(broker.address, { name = name, host = "h" }))
    mmp.expose(trees[name], clients[name])
    if target then mounts[name] = mmp.mount(trees[name], target, clients[name], target) end
    if is_old then clients[name]:on("m2m.loop", nil) end
    if is_old and target then trees[name]:find(target).loops = nil end
  end

  local function ring(is_old)
    start("a", "b")
    start("b", "c", is_old)
    start("c", "a", is_old)
  end

  local function finish(fn, ...)
    local task = m2m.spawn(fn, ...)
    support.run_for(1)
    return task:join(0)
  end

  before_each(function()
    support.freeze()
    broker, trees, clients, mounts, reads = assert(mmp.broker { listen = "tcp://127.0.0.1:0" }), {}, {}, {}, 0
  end)

  local ONE_LAP = { x = 1, reads = 0, c = { x = 1, reads = 0, a = { x = 1, reads = 0 } } }

  for title, is_old in pairs { [""] = false, [", through programs that do not know the probe"] = true } do
    it("is read once round, with a warning" .. title, function()
      ring(is_old)
      assert.same(ONE_LAP, finish(trees.a.get, trees.a, "b"))
      assert.matches("a loop of mounts leads from 'b' back here through c@h", support.take_log())
      assert.is_true(reads < (is_old and 100 or 20), reads)
    end)

    it("tells a watcher of each change, and then rests" .. title, function()
      ring(is_old)
      local heard = {}
      trees.a:watch("b", function(value, path) heard[#heard + 1] = path .. "=" .. value end)
      support.run_for(3)
      heard, reads = {}, 0
      trees.c:set("x", 2)
      support.run_for(3)
      assert.same({ { "b.c.x=2" }, 0 }, { heard, reads })
      assert.matches("a loop of mounts", support.take_log())
    end)
  end

  it("ends writes and calls, also of a branch", function()
    ring()
    assert(finish(trees.a.set, trees.a, "b.c.x", 5))
    assert(finish(trees.a.call, trees.a, "b.c.go"))
    support.fails("not_found", finish(trees.a.set_text, trees.a, "b.c", "5"))
    assert.equal(5, trees.c:get "x")
    assert.matches("a loop of mounts", support.take_log())
  end)

  it("is found in a tree that mounts itself through another client", function()
    start "a"
    mmp.mount(trees.a, "again", assert(mmp.connect(broker.address, { name = "other", host = "h" })), "a")
    assert.same({ x = 1, reads = 0 }, finish(trees.a.get, trees.a, "again"))
    assert.matches("a loop of mounts", support.take_log())
  end)

  it("is forgotten once it is broken", function()
    ring()
    local heard = {}
    finish(trees.a.get, trees.a, "b")
    trees.c:watch("a", function(value, path) heard[path] = value end)
    support.run_for(1)
    mounts.b:close()
    trees.b:set("x", 7)
    support.run_for(20)
    assert.equal(7, heard["a.b.x"])
    assert.equal(7, finish(trees.c.get, trees.c, "a").b.x)
    assert.matches("a loop of mounts", support.take_log())
  end)

  for title, case in pairs { ["at once"] = { 0, true }, ["one after another"] = { 0.02, false } } do
    it("is not seen in many slow reads of a chain, " .. title, function()
      start("a", "b")
      start("b", "c")
      start("c", nil, case[2])
      trees.c:define("slow", { get = function() return m2m.sleep(3) or 9 end })
      local whole = 0
      for i = 1, 60 do
        m2m.after(i * case[1], function()
          if trees.a:get("b").c.slow == 9 then whole = whole + 1 end
        end)
      end
      support.run_for(9)
      assert.same({ 60, "" }, { whole, support.take_log() })
    end)
  end
end)
