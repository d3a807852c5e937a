-- A device whose state goes back in time, by a power cut, a backup or a snapshot, sends nothing twice.

local World = require "spec.support.poor_link"
local clock = require "m2m.test.clock"
local directory = require "m2m.state.directory"
local files = require "m2m.state.files"
local m3da = require "m2m.m3da"
local support = require "spec.support"
local uv = require "luv"

--- Copies the state as it is, and gives a folder with the copy.
local function copy_state()
  local folder = support.folder()
  for _, name in ipairs(files.list(directory.chosen)) do
    if name:find "^state%.db" and not name:find "shm$" then
      assert(uv.fs_copyfile(directory.chosen .. "/" .. name, folder .. "/" .. name))
    end
  end
  return folder
end

describe("a device", function()
  local world, uplink

  local function push(first, last, options)
    for n = first, last do assert(uplink:push("p", { n = n }, options)) end
  end

  local function go_back_to(copy)
    uplink:close()
    directory.chosen = copy
    uplink = world:uplink()
  end

  local function expect(...)
    uplink:connect_now()
    world:drain(uplink, 120)
    table.sort(world.numbers)
    assert.same({ ... }, world.numbers)
  end

  before_each(function()
    world = World.new()
    world:listen()
    uplink = world:uplink()
  end)

  it("syncs no batch to a server that keeps marks, and each one to any other", function()
    local function syncs_in_ten_batches()
      support.run_for(10)
      local database, count = uplink.outbox.database, 0
      local sync = database.sync
      function database.sync(...)
        count = count + 1
        return sync(...)
      end
      for n = 1, 10 do
        push(n, n)
        support.run_for(0.1)
      end
      assert.equal(0, uplink:stats().queued)
      return count
    end
    assert.equal(0, syncs_in_ten_batches())
    world.server:close()
    world:foreign(function() return 200 end, true)
    go_back_to(copy_state())
    assert.equal(10, syncs_in_ten_batches())
  end)

  it("that lost its batch and the end of it to a power cut learns what the server has", function()
    support.run_for(1)
    push(1, 2)
    local copy = copy_state()
    push(3, 4)
    support.run_for(1)
    go_back_to(copy)
    push(5, 7)
    expect(1, 2, 3, 4, 5, 6, 7)
  end)

  for name, wait in pairs { ["its first word with the server"] = 0, ["a later time"] = 1 } do
    it("that is restored from a backup of " .. name .. " sends what was held, and nothing else", function()
      if wait > 0 then support.run_for(wait) end
      push(1, 3)
      push(4, 5, { policy = "manual" })
      local copy = copy_state()
      support.run_for(1)
      for n = 6, 8 do
        go_back_to(directory.chosen)
        push(n, n)
        support.run_for(1)
      end
      go_back_to(copy)
      push(9, 12)
      expect(table.unpack(support.range(1, 12)))
    end)
  end

  it("that is restored twice from one backup loses none of its new records", function()
    support.run_for(1)
    push(1, 1)
    local copies = { copy_state(), copy_state() }
    go_back_to(copies[1])
    push(2, 6)
    support.run_for(1)
    world.relay.is_silent = true
    go_back_to(copies[2])
    push(7, 8)
    world.relay.is_silent = false
    go_back_to(copies[2])
    expect(table.unpack(support.range(1, 8)))
  end)

  it("sends all again to a server that has lost it", function()
    support.run_for(1)
    push(1, 3)
    local copy = copy_state()
    support.run_for(1)
    world.server:close()
    world.numbers = {}
    world:listen()
    go_back_to(copy)
    expect(1, 2, 3)
  end)

  --- Gives a function that cuts the power: the state goes back to the last sync, or to now if none comes.
  local function watch_syncs()
    local database, copy = uplink.outbox.database, copy_state()
    local sync = database.sync
    function database.sync(...)
      copy = copy_state()
      return sync(...)
    end
    return function() go_back_to(copy) end
  end

  it("that loses power just after it has set a record aside still has it aside", function()
    uplink:close()
    world = World.new()
    world:fleet { max_paths = 1 }
    uplink = world:uplink()
    support.run_for(10)
    assert(uplink:push("p", { n = 1, other = 1 }))
    push(2, 2)
    local cut_power = watch_syncs()
    support.run_for(1)
    cut_power()
    world:drain(uplink, 60)
    assert.equal(1, uplink:stats().set_aside)
  end)

  it("that could not store what kind its server is still sends marks", function()
    local database = uplink.outbox.database
    function database.sync() return nil, "it failed", "storage" end
    support.run_for(1)
    database.sync = nil
    push(1, 1, { policy = "manual" })
    local copy = copy_state()
    expect(1)
    push(2, 2)
    expect(1, 2)
    go_back_to(copy)
    expect(1, 2)
  end)

  describe("on UDP", function()
    local SERVER = "udp://127.0.0.1:44901"

    local function restart_from(copy)
      uplink:close()
      directory.chosen = copy
      uplink = world:uplink { server = SERVER }
    end

    before_each(function()
      assert(world.owner:call(m3da.listen, SERVER, { on_message = function(message) world:note(message.body.n) end }))
      restart_from(directory.chosen)
      support.run_for(10)
    end)

    it("has a batch's id on the disk before it leaves, since it may arrive after the next start", function()
      push(1, 1)
      support.idle()
      local database, syncs = uplink.outbox.database, 0
      local sync = database.sync
      function database.sync(...)
        syncs = syncs + (#world.numbers == 1 and 1 or 0)
        return sync(...)
      end
      push(2, 2)
      support.idle()
      assert.same({ 1, { 1, 2 } }, { syncs, world.numbers })
    end)

    it("leaves room in a full packet for all of its marks, so a restore sends nothing twice", function()
      for n = 1, 3 do
        push(n, n, { policy = "manual" })
        restart_from(directory.chosen)
      end
      local copy = copy_state()
      for n = 4, 900 do assert(uplink:push("p", { n = n, text = "ab" }, { policy = "manual" })) end
      uplink:connect_now()
      world:drain(uplink, 60)
      restart_from(copy)
      expect(table.unpack(support.range(1, 900)))
    end)
  end)

  --- Gives a function that resumes the agent as it is now: its files, and the numbers in its memory.
  local function snapshot()
    local copy, saved = copy_state(), {}
    for _, name in ipairs { "epoch", "ids", "run", "inherited", "clock_offset" } do saved[name] = uplink.outbox[name] end
    return function()
      go_back_to(copy)
      for name, value in pairs(saved) do uplink.outbox[name] = value end
      uplink.outbox.is_in_doubt = false
    end
  end

  local function push_apart(first, last)
    for n = first, last do
      push(n, n)
      support.run_for(0.1)
    end
  end

  it("that is resumed from a snapshot loses nothing, though its clock is set only later", function()
    support.run_for(1)
    push(1, 2, { policy = "manual" })
    local resume = snapshot()
    push(3, 10, { policy = "manual" })
    expect(table.unpack(support.range(1, 10)))
    resume()
    push(11, 12, { policy = "manual" })
    clock.set_wall(1800003600)
    push(13, 13)
    expect(1, 1, 2, 2, table.unpack(support.range(3, 13)))
  end)

  it("that is resumed with a clock that shows the gap sends nothing again that the server's mark names", function()
    support.run_for(1)
    push(1, 5, { policy = "manual" })
    local resume = snapshot()
    expect(1, 2, 3, 4, 5)
    push_apart(6, 25)
    resume()
    clock.set_wall(1800003600)
    push_apart(26, 55)
    expect(table.unpack(support.range(1, 55)))
  end)

  it("that is resumed with its clock too loses nothing, and both ends say so", function()
    support.run_for(1)
    local resume = snapshot()
    push_apart(1, 20)
    resume()
    push_apart(21, 50)
    expect(table.unpack(support.range(1, 50)))
    assert.matches("m3da: another device seems to use this id", support.take_log())
  end)

  it("that is resumed so, and then loses a reply, does not take its twin's mark for its own", function()
    support.run_for(1)
    local resume = snapshot()
    push_apart(1, 20)
    resume()
    support.run_for(1)
    world.relay.is_silent = true
    push(21, 23)
    support.run_for(1)
    world.relay.is_silent = false
    world.relay:cut()
    expect(table.unpack(support.range(1, 23)))
  end)
end)
