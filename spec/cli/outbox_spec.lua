local Agent = require "spec.support.agent"
local collector = require "spec.support.collector"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

describe("m2m outbox", function()
  local agent, where

  local function outbox(...)
    local status, out, err = process.m2m("outbox", "--state", agent.state, ...):wait()
    assert.same({ 0, "" }, { status, err })
    return out
  end

  -- Two records do not fit a packet, and two are held.
  before_each(function()
    local udp = collector "udp://127.0.0.1:0"
    agent, where = Agent.start(([[
      local uplink = assert(m3da.uplink(m2m.tree(), { server = %q, id = "dev" }))
      for n = 1, 2 do uplink:push("big", { n = n, timestamp = 1900000000, text = ("x"):rep(2000) }) end
      uplink:flush()
      uplink:push("p", { n = 3, timestamp = 1900000000, exact = (1 << 53) + 1, odd = "\xff" }, { policy = "manual" })
      uplink:push("p", { n = 4, timestamp = 1900000000 }, { policy = "manual" })
      print "up"]]):format(udp.address)), raw.vacant_address()
    agent:await("out", "up")
  end)

  local function over_tcp()
    return ("m3da.uplink(m2m.tree(), { server = %q, id = 'dev' })"):format(where)
  end

  it("shows and exports what a running agent holds", function()
    assert.matches("^outbox +state +records +bytes +policy +reason\ndefault +held +2 +%d+ +manual\n"
      .. "default +set_aside +2 +%d+ +it does not fit a packet\ndefault +dropped +0\ndefault +refused +0\n$", outbox())
    assert.matches('^{"outbox":"default","state":"held","records":2,"bytes":%d+,"policy":"manual"}\n$',
      outbox("--waiting", "--json"))
    assert.equal('{"outbox":"default","state":"waiting","policy":"manual","path":"p","ticket":0,"body":'
      .. '{"exact":9007199254740993,"n":3,"odd":{"hex":"FF"},"timestamp":1900000000}}', outbox "export":match "[^\n]*")
    local exported = outbox("export", "--set-aside")
    assert.equal(2, select(2, exported:gsub('"reason":"it does not fit a packet","time":%d+,"path":"big"', "")))
  end)

  it("shows a running agent's refusals", function()
    assert.equal(0, agent:reload(over_tcp():gsub("id =", "max_outbox = 1024, id =") .. ":push('p', { x = ('x'):rep(2000) })"))
    assert.matches("refused +1\n", outbox())
  end)

  it("retries and drops through a running agent", function()
    local server = collector(where)
    assert.equal(0, agent:reload(over_tcp()))
    assert.equal("retried 2\n", outbox "retry")
    support.eventually(function() return server.numbers[2] end)
    assert.equal('{"dropped":0}\n', outbox("drop", "--policy", "default", "--json"))
    assert.equal("dropped 2\n", outbox("drop", "--waiting"))
    assert.equal("true\t2", agent:evaluate "uplink:flush(5), uplink:stats().dropped")
    assert.same({ 1, 2 }, server.numbers)
  end)

  it("retries and drops with no agent", function()
    agent.process:stop "sigkill"
    assert.equal("dropped 2\n", outbox("drop", "--policy", "manual"))
    assert.equal("retried 2\n", outbox "retry")
    assert.equal("dropped 0\n", outbox("drop", "--set-aside"))
    local server = collector(where)
    agent:write(over_tcp() .. ":flush() m2m.stop()")
    assert.equal(0, agent:run().process:wait())
    assert.same({ 1, 2 }, server.numbers)
  end)

  it("makes no database for an agent that stores nothing", function()
    local idle = Agent.start "print 'up' m2m.every(99, print)"
    idle:await("out", "up")
    assert.same({ 1, "", "m2m: there is no outbox in " .. idle.state .. "\n" },
      { process.m2m("outbox", "--state", idle.state):wait() })
  end)

  it("drops nothing unless told what, and names what is missing", function()
    assert.equal(2, process.m2m("outbox", "drop", "--state", agent.state):wait())
    assert.equal("dropped 2\n", outbox("drop", "--set-aside"))
    assert.matches("held +2", outbox())
    local empty = support.folder()
    assert.same({ 1, "", "m2m: there is no outbox in " .. empty .. "\n" },
      { process.m2m("outbox", "retry", "--state", empty):wait() })
    assert.matches("no outbox 'x'", select(3, process.m2m("outbox", "--name", "x", "--state", agent.state):wait()))
  end)
end)
