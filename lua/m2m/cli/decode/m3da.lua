-- m2m decode m3da: each envelope, then what its payload holds. With a password it follows the chain
-- of nonces through a whole conversation.

local codec = require("m2m.core").bysant
local envelope = require "m2m.m3da.wire.envelope"
local explain = require "m2m.cli.decode.bysant"
local suite = require "m2m.m3da.security.suite"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"

---@class m2m.Capture
---@field suite? m2m.Suite
---@field server_id string
---@field nonces string[] that the next envelope may be under
---@field emit m2m.PartSink

local LIMITS = envelope.limits {}

---@param capture m2m.Capture
---@param outer m2m.Envelope
---@return string? protected the envelope inside, in the clear
---@return string meaning
local function unseal(capture, outer)
  local payload = outer.payload or ""
  if outer.footer.autoreg_mac or not capture.suite and envelope.parse(payload, LIMITS) then
    return payload, "protected envelope, with its MAC not checked"
  end
  if not capture.suite then return nil, "it is encrypted: give --password and --nonce" end
  for _, nonce in ipairs(capture.nonces) do
    for role, sender in pairs { device = tostring(outer.header.id), server = capture.server_id } do
      if suite.verify(capture.suite, sender, payload, nonce, outer.footer.mac) then
        local plain = suite.decrypt(capture.suite, nonce, payload)
        if not (plain and envelope.parse(plain, LIMITS)) then
          return nil, "the MAC is right, but --cipher is not"
        end
        return plain, ("protected envelope from the %s, with a right MAC"):format(role)
      end
    end
  end
  return nil, "the MAC does not fit this password, --auth and nonce"
end

---Offsets inside a payload count from where it starts in the capture. They are off by the lengths
---of its chunks, if it has any.
---@param capture m2m.Capture
---@param bytes string one envelope
---@param opened m2m.Envelope
---@param base integer
---@param depth integer
local function explain_envelope(capture, bytes, opened, base, depth)
  explain(bytes, { base = base, depth = depth }, capture.emit)
  if type(opened.header.nonce) == "string" then
    capture.nonces = { opened.header.nonce, capture.nonces[1] }
  end
  if envelope.is_empty(opened.payload) then return end
  base = base + (bytes:find(opened.payload:sub(1, 64), 1, true) or 1) - 1
  local inside, meaning = opened.payload, "payload"
  if envelope.is_signed(opened) then inside, meaning = unseal(capture, opened) end
  capture.emit { offset = base, bytes = inside or opened.payload, meaning = ("  "):rep(depth + 1) .. meaning,
    is_error = not inside }
  local protected = inside and envelope.is_signed(opened) and depth == 0 and envelope.parse(inside, LIMITS)
  if protected then return explain_envelope(capture, inside, protected, base, depth + 2) end
  if inside then explain(inside, { base = base, depth = depth + 2 }, capture.emit) end
end

---@param input string envelopes, or one SMS's data
---@param args table
---@param emit m2m.PartSink
return function(input, args, emit)
  local credentials = require("m2m.cli.m3da").credentials(args)
  if args.nonce and not args.nonce:find("^" .. ("%x"):rep(2 * suite.NONCE_SIZE) .. "$") then
    terminal.refuse "--nonce must be 32 hexadecimal digits"
  end
  local capture = {
    suite = credentials and suite.new(credentials), server_id = args.server_id, emit = emit,
    nonces = { args.nonce and text.unhex(args.nonce) },
  }
  if input:find "^DA3[BT]" then
    input = require("m2m.m3da.sms.envelopes").unwrap(input:match "^DA3T%S*" or input) or input
  end
  local offset = 0
  while offset < #input do
    -- Its end is found first, since copying all the rest for each envelope would take quadratic time.
    local value, ending = codec.decode(input, offset + 1)
    local bytes = input:sub(offset + 1, value and ending - 1 or -1)
    local opened, after = envelope.parse(bytes, LIMITS)
    if not opened then
      local meaning = text.rebase(after, offset)
      return emit { offset = offset, bytes = input:sub(offset + 1), meaning = meaning, is_error = true }
    end
    explain_envelope(capture, bytes, opened, offset, 0)
    offset = offset + after - 1
  end
end
