local check = require "m2m.base.check"

describe("the wrong field of a table", function()
  local KNOWN = { a = check.string, b = check.string, c = check.string, on = check.boolean }

  it("is none if each is known and passes, whichever are absent", function()
    assert.is_nil(check.wrong_field({}, KNOWN))
    assert.is_nil(check.wrong_field({ a = "", on = false }, KNOWN))
  end)

  it("is an unknown one before any other, whatever its key", function()
    for _, key in ipairs { "z", 1, false } do assert.equal(key, check.wrong_field({ a = 1, b = 1, [key] = "" }, KNOWN)) end
  end)

  it("is otherwise the first by name, so that a message is the same each time", function()
    assert.equal("b", check.wrong_field({ a = "", b = 1, c = 1, on = 1 }, KNOWN))
  end)
end)
