local Dialogue = require "m2m.net.modem.dialogue"

describe("a modem's listing of messages", function()
  it("is read past an entry whose index is too long to be one", function()
    local dialogue, listed = Dialogue.new { write = function() end }, nil
    dialogue:ask("AT+CMGL=4", nil, { resolve = function(_, messages) listed = messages end })
    dialogue:receive "+CMGL: 17777777777777777777,0,,23\r\n00AA\r\n+CMGL: 65535,0,,23\r\n00BB\r\nOK\r\n"
    assert.same({ { index = 65535, pdu = "00BB" } }, listed)
  end)

  it("earns more time with 4,096 lines at most", function()
    local dialogue, lines = Dialogue.new { write = function() end }, 0
    dialogue:ask("AT+CMGL=4", nil, {}, function() lines = lines + 1 end)
    dialogue:receive(("+CMGL: 1,0,,23\r\n00AA\r\n"):rep(3000))
    assert.equal(4096, lines)
  end)
end)

describe("a modem's line", function()
  it("is dropped whole if it is too long, however it is cut", function()
    local bytes = "+CMT: ,23\r\n?" .. ("0"):rep(1100) .. "\r\n" .. ("1"):rep(1024) .. "\r\n"
    for _, size in ipairs { 1, 7, #bytes } do
      local heard = {}
      local dialogue = Dialogue.new { on_pdu = function(pdu) heard[#heard + 1] = pdu end }
      for start = 1, #bytes, size do dialogue:receive(bytes:sub(start, start + size - 1)) end
      assert.same({ ("1"):rep(1024) }, heard)
    end
  end)
end)
