-- Provisioning gives a device its key, from a registration password. Both ends are here, as steps
-- with no I/O: salts are exchanged, then P-521 points, and the key comes masked by their product.

local Lock = require "m2m.loop.lock"
local crypto = require "m2m.base.need" "m2m.sys.crypto"
local envelope = require "m2m.m3da.wire.envelope"
local random = require "m2m.loop.random"
local suite = require "m2m.m3da.security.suite"
local timers = require "m2m.loop.timers"

---@class m2m.ProvisioningOptions
---@field password string the registration password
---@field device string its id
---@field server string its id
---@field limits m2m.M3daLimits
---@field keep fun(key: string): boolean stores the new key

---@class m2m.Provisioning
---@field done? boolean
---@field private options m2m.ProvisioningOptions
---@field private suite m2m.Suite
---@field private salt string ours
---@field private their_salt? string
---@field private scalar? string
local Provisioning = {}
Provisioning.__index = Provisioning

local SALT_SIZE, KEY_SIZE, SCALAR_SIZE = 16, 16, 66
-- Seconds. A device that has waited much longer has given up, and the work would be for nothing.
local MAX_WAIT = 20

-- Steps in one turn of the loop, which share a commit.
local LINES = 4

local lines, last_line = Lock.by_key(), 0

---@param options m2m.ProvisioningOptions
---@return m2m.Provisioning
function Provisioning.new(options)
  local chosen = { key = suite.md5(options.password), auth = "hmac-md5" }
  return setmetatable({ options = options, suite = chosen, salt = random.bytes(SALT_SIZE) }, Provisioning)
end

---@param value any
---@param size integer
---@return string? value
local function sized(value, size)
  return type(value) == "string" and #value == size and value or nil
end

---@private
---@return string point our public one
function Provisioning:draw_point()
  local bytes = random.bytes(SCALAR_SIZE)
  self.scalar = string.char(bytes:byte() & 1) .. bytes:sub(2) -- 521 bits
  return crypto.p521(self.scalar) or self:draw_point()
end

---Masks a key, or unmasks it.
---@private
---@param key string
---@param point any theirs
---@return string? key nil if the point is not on the curve
function Provisioning:mask(key, point)
  local product = type(point) == "string" and crypto.p521(self.scalar, point)
  if not product then return nil end
  local a, b = string.unpack("i8i8", key)
  local c, d = string.unpack("i8i8", suite.md5(product:sub(2, 1 + SCALAR_SIZE)))
  return string.pack("i8i8", a ~ c, b ~ d)
end

---@private
---@param sender string
---@param header table the protected one
---@param asks boolean
---@return m2m.Verdict
function Provisioning:sign(sender, header, asks)
  local payload = envelope.wrap(header, "")
  return { answer = {
    header = { id = sender == self.options.device and sender or nil }, payload = payload, asks = asks,
    answers = true, footer = { autoreg_mac = suite.mac(self.suite, sender, payload, self.their_salt) },
  } }
end

---@private
---@param sender string
---@param outer m2m.Envelope
---@return table? header the protected one, if the MAC is right
function Provisioning:verified(sender, outer)
  local payload = outer.payload or ""
  local inner = suite.verify(self.suite, sender, payload, self.salt, outer.footer.autoreg_mac)
    and envelope.parse(payload, self.options.limits, true)
  return inner and inner.header or nil
end

---@param problem string
---@return m2m.Verdict
local function failed(problem)
  return { problem = "provisioning failed: " .. problem, hang_up = true }
end

---@return m2m.Outgoing the device's first envelope
function Provisioning:begin()
  return { header = { id = self.options.device, autoreg_salt = self.salt }, payload = "", asks = true }
end

---@param outer m2m.Envelope from the server
---@return m2m.Verdict
function Provisioning:as_device(outer)
  local options, status = self.options, outer.header.status
  if not self.their_salt then
    self.their_salt = sized(outer.header.autoreg_salt, SALT_SIZE)
    if self.their_salt then return self:sign(options.device, { autoreg_pubkey = self:draw_point() }, true) end
    return failed(("the server gave no salt, and status %s"):format(tonumber(status)))
  end
  local header = self:verified(options.server, outer)
  local masked = header and sized(header.autoreg_ctext, KEY_SIZE)
  local key = masked and self:mask(masked, header.autoreg_pubkey)
  if not key then return failed "the server's answer does not verify" end
  if not options.keep(key) then return failed "the key cannot be stored" end
  self.done = true
  return self:sign(options.device, { status = 200 }, false)
end

---A server's step with the points takes milliseconds, so each turn of the loop has only a few.
---@return boolean may_go_on with the next step; false if the line is too long
function Provisioning:await_turn()
  if self.scalar then return true end
  last_line = last_line % LINES + 1
  local turn <close> = lines[last_line]:queue()
  if not turn:wait(MAX_WAIT) then return false end
  timers.sleep(0)
  return true
end

---@param outer m2m.Envelope from the device
---@return m2m.Verdict
function Provisioning:as_server(outer)
  local options = self.options
  if not self.their_salt then
    self.their_salt = sized(outer.header.autoreg_salt, SALT_SIZE)
    if not self.their_salt then return failed "the salt must be 16 bytes" end
    return { answer = { header = { autoreg_salt = self.salt }, payload = "", asks = true, answers = true } }
  end
  local header = self:verified(options.device, outer)
  if not header then return failed "the registration password is wrong" end
  self.done = self.scalar ~= nil
  if self.done then return {} end
  local point, key = self:draw_point(), random.bytes(KEY_SIZE)
  local masked = self:mask(key, header.autoreg_pubkey)
  if not masked then return failed "the device's point is not on the curve" end
  if not options.keep(key) then return failed "the device has a key already" end
  return self:sign(options.server, { autoreg_pubkey = point, autoreg_ctext = masked }, true)
end

return Provisioning
