local split = require "m2m.uplink.split"

describe("splitting a body that is too large", function()
  local sent, skipped

  --- Takes two keys at a time, but never "huge", and has no room for "full".
  local function send(keys)
    local part = table.concat(keys, " ")
    if #keys > 2 or part:find "huge" then return nil, part .. " is too large", "too_large" end
    if part:find "full" then return nil, "the disk is full", "disk_full" end
    sent[#sent + 1] = part
    return true
  end

  local function skip(key, message) skipped[key] = message end

  before_each(function() sent, skipped = {}, {} end)

  it("halves it until each part fits, in the order of its keys", function()
    assert.is_true(split({ "e", "b", "d", "a", "c" }, "too large", send))
    assert.same({ "a b", "c", "d e" }, sent)
  end)

  it("stops at a value that cannot fit", function()
    assert.same({ nil, "huge is too large" }, { split({ "a", "huge", "z" }, "too large", send) })
    assert.same({ "a" }, sent)
  end)

  it("goes on past such a value if it may be skipped", function()
    assert.is_true(split({ "a", "huge", "z" }, "too large", send, skip))
    assert.same({ { "a", "z" }, { huge = "huge is too large" } }, { sent, skipped })
  end)

  it("does not send a single value again", function()
    assert.same({ nil, "too large" }, { split({ "a" }, "too large", send) })
    assert.is_true(split({ "a" }, "too large", send, skip))
    assert.same({ {}, { a = "too large" } }, { sent, skipped })
  end)

  it("stops at any other failure", function()
    assert.same({ nil, "the disk is full" }, { split({ "a", "full", "y", "z" }, "too large", send, skip) })
    assert.same({ {}, {} }, { sent, skipped })
  end)
end)
