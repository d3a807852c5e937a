local RecordingServer = require "m2m.test.uplink"
local Uplink = require "m2m.uplink"
local m2m = require "m2m"
local support = require "spec.support"
local text = require "m2m.base.text"

-- What the first release put in its journal for the command below. It took each list of one for its value.
local RELEASED_HASH = text.unhex "2c32b2283c9f4081e6359d5d8de4d41e"

describe("a command with lists of one", function()
  it("keeps them for its handler, and has the hash that the first release gave it", function()
    local server, runs = RecordingServer.new(), {}
    local tree = m2m.tree { go = { command = function(args) runs[#runs + 1] = args end } }
    local uplink = assert(Uplink.open(server.driver, tree, { id = "dev" }))
    local body = { zones = { 1 }, deep = { { a = { 2 } } }, pair = { { 3 }, 4 } }
    local ticket = server:send("go", body)
    support.eventually(function() return server.responses[ticket] end)
    assert.same({ body }, runs)
    assert.is_table(uplink.commands.journal:find { ticket = ticket, hash = RELEASED_HASH })
  end)
end)
