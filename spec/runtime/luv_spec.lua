-- What would crash luv, in processes of their own.

local process = require "spec.support.process"
local support = require "spec.support"

describe("m2m, first required in a coroutine", function()
  local RUN = [[
    local m2m, uv = require "m2m", require "luv"
    m2m.after(0.001, function() print "timer" end)
    for _ = 1, 3 do collectgarbage() end
    local litter = {} -- takes the place of what was freed
    for size = 1, 4000 do litter[size] = ("\xff"):rep(size // 4) end
    m2m.run()]]

  for _, first in ipairs { "m2m", "m2m.marathon", "m2m.m3da", "m2m.mmp" } do
    it("runs after that is collected, when it begins with " .. first, function()
      local source = ("coroutine.wrap(function() require %q; require 'm2m' end)()\n"):format(first)
      assert.same({ 0, "timer\n", "" }, { process.lua(source .. RUN):wait() })
    end)
  end

  it("runs where the coroutine had required luv itself", function()
    local source = "coroutine.wrap(function() require 'luv'; require 'm2m' end)()\n"
    assert.same({ 0, "timer\n", "" }, { process.lua(source .. RUN):wait() })
  end)

  it("lets a callback resume that coroutine", function()
    assert.same({ 0, "resumed\n", "" }, { process.lua [[
      local resume
      resume = coroutine.wrap(function()
        require "m2m"
        require("luv").new_timer():start(1, 0, function() resume() end)
        coroutine.yield()
        print "resumed"
      end)
      resume()
      require("m2m").run()]]:wait() })
  end)
end)

describe("a finalizer that closes a luv handle", function()
  local HOLDER = [[holder = setmetatable({}, { __gc = function(self)
    self.timer:stop()
    self.timer:close()
    print "closed"
  end })]]
  local LOAD, TIMER = 'local m2m, uv = require "m2m", require "luv"', "local timer = uv.new_timer()"
  local END = "holder.timer = timer; m2m.after(0, m2m.stop); m2m.run()"
  local ORDERS = {
    ["newer than the handle"] = { LOAD, TIMER, HOLDER, END },
    ["older than the handle"] = { LOAD, HOLDER, TIMER, END },
    ["older than luv"] = { HOLDER, LOAD, TIMER, END },
    ["older than m2m"] = { 'local uv = require "luv"', TIMER, HOLDER, LOAD, END },
  }

  for age, lines in pairs(ORDERS) do
    it("ends plain Lua cleanly, if it is " .. age, function()
      assert.same({ 0, "closed\n", "" }, { process.lua(table.concat(lines, "\n")):wait() })
    end)
  end

  it("ends `m2m run` cleanly", function()
    local script = support.file("script.lua", table.concat(ORDERS["newer than the handle"], "\n"))
    assert.same({ 0, "closed\n", "" }, { process.m2m("run", script):wait() })
  end)

  it("leaves closed handles to be collected, and calls no timer of a script that has ended", function()
    assert.same({ 0, "nil\n", "" }, { process.lua [[
      local _, uv = require "m2m", require "luv"
      local seen = setmetatable({}, { __mode = "k" })
      for _ = 1, 100 do seen[uv.new_timer()] = true end
      for timer in pairs(seen) do timer:close() end
      uv.run()
      for _ = 1, 4 do collectgarbage() end
      print((next(seen)))
      uv.new_timer():start(0, 0, function() print "late" end)]]:wait() })
  end)
end)
