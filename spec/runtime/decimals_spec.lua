-- Boundaries that users write in decimal.

local Report = require "m2m.uplink.report"
local m2m = require "m2m"
local precision = require "m2m.uplink.precision"
local support = require "spec.support"

local function f32(value) return (string.unpack("f", string.pack("f", value))) end

describe("a boundary in decimal", function()
  local tree

  before_each(function()
    support.freeze()
    tree = m2m.tree { wide = 0.0, narrow = { type = "f32", value = 0 }, count = 0 }
  end)

  local function count_sent(path, deadband, first, second)
    local count = 0
    tree:set(path, first)
    local report <close> = Report.start(tree, path, { deadband = deadband }, function()
      count = count + 1
      return true
    end)
    support.advance(0)
    tree:set(path, second)
    report:close()
    return count - 1
  end

  it("holds back a change of just the deadband, and no larger one", function()
    for tenths = -250, 250, 7 do
      local from, to = tenths / 10, (tenths + 1) / 10
      assert.same({ 0, 0, 0, 1 }, {
        count_sent("wide", 0.1, from, to), count_sent("wide", 0.1, to, from),
        count_sent("narrow", 0.1, f32(from), f32(to)), count_sent("wide", 0.1, from, to + 1e-13),
      }, from)
    end
    assert.equal(0, count_sent("wide", 1e-7, 2e-7, 3e-7))
    assert.equal(1, count_sent("count", 1, math.maxinteger - 2, math.maxinteger))
    assert.equal(1, count_sent("count", 1, math.mininteger, math.maxinteger))
    assert.equal(1, count_sent("wide", 1, 0, math.huge))
  end)

  local function events(path, options, ...)
    local heard = {}
    tree:set(path, (...))
    options.on_clear = function() heard[#heard + 1] = "clear" end
    local _ <close> = tree:watch(path, function() heard[#heard + 1] = "raise" end, options)
    for _, value in ipairs { ... } do tree:set(path, value) end
    return table.concat(heard, " ")
  end

  it("ends an alarm just the hysteresis inside the threshold", function()
    for tenths = -50, 50 do
      local at, under, over = tenths / 10, (tenths - 1) / 10, (tenths + 1) / 10
      assert.equal("raise clear", events("wide", { above = at, hysteresis = 0.1 }, at, 99, under), at)
      assert.equal("raise clear", events("wide", { below = at, hysteresis = 0.1 }, at, -99, over), at)
      assert.equal("raise", events("wide", { above = at, hysteresis = 0.1 }, at, 99, under + 1e-13), at)
    end
  end)

  it("allows a hysteresis as wide as the band", function()
    assert.equal("raise clear", events("wide", { below = 0.1, above = 0.3, hysteresis = 0.2 }, 0.2, 1, 0.1))
  end)

  it("raises no alarm for a 32-bit float that stands for the threshold", function()
    assert.equal("", events("narrow", { above = 0.1 }, 0, f32(0.1)))
    assert.equal("", events("narrow", { below = 0.7 }, 1, f32(0.7)))
    assert.equal("raise", events("narrow", { above = 0.1 }, 0, f32(0.10000001)))
    assert.equal("raise", events("wide", { above = 0.1 }, 0, f32(0.1)))
  end)

  it("admits a 32-bit float that stands for `min` or `max`", function()
    tree:define("bounded", { type = "f32", min = 0.7, max = 1.1 })
    assert(tree:set("bounded", f32(0.7)))
    assert(tree:set("bounded", f32(1.1)))
    support.fails("range", tree:set("bounded", f32(1.1000001)))
    support.fails("range", tree:set("bounded", 0 / 0))
  end)

  it("rounds every half of a step up", function()
    for _, case in ipairs {
      { 0.15, 0.1, 0.2 }, { 0.35, 0.1, 0.4 }, { 1.005, 0.01, 1.01 }, { -0.25, 0.1, -0.2 }, { 0.1499999999999999, 0.1, 0.1 },
      { 0.49999999999999994, 1, 0 }, { 25, 10, 30 }, { 7e-10, 1e-10, 7e-10 }, { 0.075, 0.05, 0.1 },
    } do
      local body = { x = case[1] }
      precision.apply(body, case[2])
      assert.equal(case[3], body.x, case[1])
    end
  end)
end)
