local check = require "m2m.base.check"
local m2m = require "m2m"

describe("our own source", function()
  it("is the folder lua/m2m/, and all that is below it", function()
    assert.matches("^@.*lua/m2m/$", check.OWN_SOURCE)
    for _, name in ipairs { "m2m", "m2m.base.check", "m2m.m3da.wire.envelope" } do
      local source = "@" .. package.searchpath(name, package.path)
      assert.equal(check.OWN_SOURCE, source:sub(1, #check.OWN_SOURCE))
    end
  end)

  it("is passed over by misuse, which names the user's line", function()
    for _, call in ipairs { "m2m.sleep 'long'", "m2m.tree { x = { valeu = 1 } }", "m2m.tree({}, { unknown = 1 })" } do
      local script = assert(load(("local m2m = ...\n\n%s\nreturn"):format(call), "@pump.lua"))
      assert.matches("^pump%.lua:3: ", select(2, pcall(script, m2m)))
    end
  end)

  it("is not named even when no code of the user's is on the stack", function()
    assert.matches("^m2m%.tree: ", select(2, coroutine.resume(coroutine.create(m2m.tree), {}, { unknown = 1 })))
  end)
end)
