-- The first seeds of the simulation in spec/simulation. `make simulate` plays 10,000.

local World = require "spec.simulation.world"
local support = require "spec.support"

local SEEDS = 30 -- which have each transport with each security and each server

--- Breaks the product until the test ends.
local function replace(module, name, value)
  local before = require(module)[name]
  require(module)[name] = value
  support.after_test(function() require(module)[name] = before end)
end

local function first_problem()
  for seed = 1, SEEDS do
    local problem = World.run(seed).problem
    if problem then return problem end
  end
  return "none"
end

describe("M3DA through bad links, kills, power cuts, restores, snapshots, clock jumps and failed syncs", function()
  for seed = 1, SEEDS do
    it("keeps its promises with seed " .. seed, function()
      local run = World.run(seed)
      if run.problem then error(("%s\n%s\n\nThe log:\n%s"):format(run.problem, run.story, run.logged), 0) end
    end)
  end
end)

describe("the simulation", function()
  local rare = {
    ["a late acknowledgement of commands, on UDP"] = {
      195, { still_snapshots = true, snapshots = true, device_restores = true, server_restores = true },
    },
    ["a refused batch, after the fleet failed to store whose device it is"] = { 99, {} },
    ["a twin's mark on one queue of a batch"] = { 260, {} },
    ["marks that reach past a batch that must leave again"] = { 897, {} },
  }
  for name, case in pairs(rare) do
    it("gets through " .. name, function()
      assert.is_nil(World.run(case[1], { without = case[2] }).problem)
    end)
  end

  it("repeats a seed's run", function()
    local story = World.run(10).story
    World.run(11)
    assert.equal(story, World.run(10).story)
  end)

  it("finds a server that forgets what it has stored", function()
    replace("m2m.m3da.server.memory_store", "accept_batch", function() end)
    replace("m2m.m3da.server.memory_store", "set_marks", function() end)
    assert.matches("is repeated", first_problem())
  end)

  it("finds a device that takes a lost reply for a good one", function()
    replace("m2m.uplink.sender", "doubt", function(sender) return sender:open_id() and sender:accept() end)
    assert.matches("is lost", first_problem())
  end)

  it("finds a device that forgets its commands", function()
    replace("m2m.uplink.journal", "find", function() return false end)
    assert.matches("command %d+ ran %d+ times", first_problem())
  end)

  it("finds a command that never ends", function()
    replace("m2m.uplink.commands", "answer_unfinished", function() end)
    assert.matches("command %d+ is left", first_problem())
  end)
end)
