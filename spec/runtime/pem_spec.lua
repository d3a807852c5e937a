local pem = require "m2m.base.pem"
local support = require "spec.support"

describe("PEM", function()
  local DER = ("\0\1\255"):rep(40)
  local KEY, CERTIFICATE = pem.encode("EC PRIVATE KEY", DER), pem.encode("CERTIFICATE", "first")
  local LOCKED = { pem.encode("ENCRYPTED PRIVATE KEY", DER), (KEY:gsub("\n", "\nProc-Type: 4,ENCRYPTED\n\n", 1)) }

  it("gives the first block of a label, among others and any text", function()
    local text = "Subject: pump\n" .. CERTIFICATE .. pem.encode("CERTIFICATE", "second") .. KEY
    assert.equal("first", pem.decode(text, "CERTIFICATE"))
    assert.equal(DER, pem.decode(text, "PRIVATE KEY"))
  end)

  it("tells why it has no block to give", function()
    assert.same({ nil, "absent" }, { pem.decode(KEY, "PUBLIC KEY") })
    assert.same({ nil, "absent" }, { pem.decode(pem.encode("CERTIFICATE REQUEST", DER), "CERTIFICATE") })
    assert.same({ nil, "damaged" }, { pem.decode(KEY:sub(1, 99), "PRIVATE KEY") })
    assert.same({ nil, "damaged" }, { pem.decode((KEY:gsub("\n.", "\n!", 1)), "PRIVATE KEY") })
    for _, text in ipairs(LOCKED) do assert.same({ nil, "encrypted" }, { pem.decode(text, "PRIVATE KEY") }) end
  end)

  it("reads a whole chain, however an editor saved it", function()
    local chain = CERTIFICATE .. pem.encode("CERTIFICATE", "second")
    for _, bytes in ipairs { chain, "\u{FEFF}" .. chain:gsub("\n", "\r\n"), "\xff\xfe" .. chain:gsub(".", "%0\0") } do
      assert.equal(chain, pem.read(support.file("chain.pem", bytes), "CERTIFICATE"))
    end
  end)

  it("names a file that is of no use, and says why", function()
    for bytes, words in pairs {
      [""] = "it is empty", [CERTIFICATE] = "it holds no private key in PEM",
      [LOCKED[1]] = "the key must have no passphrase", [LOCKED[2]] = "the key must have no passphrase",
    } do
      local path = support.file("key.pem", bytes)
      assert.same({ nil, path .. ": " .. words }, { pem.read(path, "PRIVATE KEY") })
    end
  end)
end)
