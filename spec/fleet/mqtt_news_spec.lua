local News = require "m2m.fleet.bridge.news"
local Topics = require "m2m.fleet.bridge.topics"
local support = require "spec.support"

describe("the MQTT bridge's news", function()
  local news, sent

  before_each(function()
    sent = {}
    news = News.new(Topics.new "m2m", { add = function(_, message) sent[#sent + 1] = message end })
  end)

  local function put(subject, payload)
    return news:put { subject = subject, topic = "t", payload = payload }
  end

  local function drain()
    sent = {}
    while not news:is_empty() do news:fill() end
    local payloads = {}
    for i, message in ipairs(sent) do payloads[i] = message.payload end
    return payloads
  end

  it("keeps only the latest of a subject, in the place of the first", function()
    put(1, "1 queued")
    put(2, "2 queued")
    put(1, "1 done")
    assert.same({ "1 done", "2 queued" }, drain())
  end)

  it("is sent again unless the broker had it, and never after later news of its subject", function()
    for id = 1, 4 do put(id, id .. " queued") end
    drain()
    sent[1].settle()
    put(2, "2 sent")
    drain()
    put(3, "3 done")
    put(nil, "refused")
    news:rewind()
    assert.same({ "4 queued", "2 sent", "3 done", "refused" }, drain())
  end)

  it("is bounded, and says how much was dropped", function()
    local large, kept = ("x"):rep(1 << 20), 0
    for id = 1, 20 do kept = kept + (put(id, large) and 1 or 0) end
    assert.equal(15, kept)
    assert.equal('{"type":"dropped","count":5}', drain()[16])
    assert.matches("5 messages", support.take_log())
    assert.is_true(put(21, large))
  end)
end)
