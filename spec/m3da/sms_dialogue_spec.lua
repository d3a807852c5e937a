local Dialogue = require "m2m.net.sms.dialogue"

describe("a modem's listing of messages", function()
  it("is read past an entry whose index is too long to be one", function()
    local dialogue, listed = Dialogue.new { write = function() end }, nil
    dialogue:ask("AT+CMGL=4", nil, { resolve = function(_, messages) listed = messages end })
    dialogue:receive "+CMGL: 17777777777777777777,0,,23\r\n00AA\r\n+CMGL: 65535,0,,23\r\n00BB\r\nOK\r\n"
    assert.same({ { index = 65535, pdu = "00BB" } }, listed)
  end)
end)
