local check = require "m2m.base.check"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local marathon = require "m2m.marathon"
local raises = require("spec.support").raises
local xtea = require "m2m.xtea"

describe("a wrong value", function()
  it("is told from a right one, and is not shown if it could be a secret", function()
    raises("must be one of 1.0, 1.1, got 1.1 without quotes", function() marathon.connect("127.0.0.1", { version = 1.1 }) end)
    raises("must be one of 1.0, 1.1, got '2'", function() marathon.connect("127.0.0.1", { version = "2" }) end)
    raises("must be 16 bytes, got a string of 6", function() xtea.new "secret" end)
    raises("255 bytes, got an empty string", function() m3da.uplink(m2m.tree(), { server = "127.0.0.1", id = "" }) end)
    raises("0 or more, got string", function() m2m.sleep "5" end)
  end)
end)

describe("an unknown name", function()
  local KNOWN = { server = true, id = true, auth = true }

  it("gets the known one that is near it, or else all of them", function()
    assert.equal("; did you mean 'server'?", check.suggestion("Sever", KNOWN))
    assert.equal("; it is none of auth, id, server", check.suggestion("url", KNOWN))
    assert.equal("; it is none of auth, id, server", check.suggestion(("x"):rep(1 << 20), KNOWN))
    assert.equal("", check.suggestion("url", {}))
  end)

  it("gets only the nearest of many", function()
    local many = {}
    for i = 1, 33 do many["name" .. i] = true end
    assert.equal("; the nearest is 'name7'", check.suggestion("x7", many))
  end)
end)
