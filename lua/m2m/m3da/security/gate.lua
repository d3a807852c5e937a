-- Who gets into a server, on one connection: credentials, provisioning, then the guard.

local Guard = require "m2m.m3da.security.guard"
local check = require "m2m.base.check"
local suite = require "m2m.m3da.security.suite"
local task = require "m2m.loop.task"

---@class m2m.GateOptions
---@field credentials? table|fun(device: string): (m2m.Credentials|string)?
---@field server_id string
---@field store m2m.MemoryStore
---@field limits m2m.M3daLimits
---@field maps table<integer, m2m.ShortcutMap>

---@class m2m.Gate
---@field guard? m2m.Guard nil for a device that may go unsigned
---@field private options m2m.GateOptions
---@field private chain "nonce"|"SMS nonce"
---@field private device? string
---@field private provisioning? m2m.Provisioning
local Gate = {}
Gate.__index = Gate

local CREDENTIALS = check.merge(suite.OPTIONS, { phone = check.text, unsigned = check.boolean })
local NO_KEY = "the device has not been provisioned"
-- Mihini asks for a key only while it has none.
local STALE_KEY = NO_KEY .. ", or was reset, yet it signs; if it goes on, delete the key on the device"

---@param options m2m.GateOptions
---@param chain "nonce"|"SMS nonce"
---@return m2m.Gate
function Gate.new(options, chain)
  return setmetatable({ options = options, chain = chain }, Gate)
end

---@param where string
---@param entry any a password, or a table of credentials
---@return m2m.Credentials
function Gate.check_entry(where, entry)
  local credentials =
    check.options(where, type(entry) == "string" and { password = entry } or entry, CREDENTIALS)
  -- Were an empty entry enough, a password from a variable that is not set would let anyone in.
  if suite.check(where, credentials) == (credentials.unsigned or false) then
    check.misuse("%s: give either a password or 'unsigned = true'", where)
  end
  return credentials
end

---May wait.
---@param options m2m.GateOptions
---@param device string
---@return m2m.Credentials? credentials nil for a device that is not allowed
---@return integer? status that refuses it
function Gate.credentials_of(options, device)
  if options.store.admit then return options.store:admit(device) end
  local source = options.credentials
  if not source then return {} end
  local credentials, _, code = task.try("credentials", function()
    local entry = type(source) == "function" and source(device) or type(source) == "table" and source[device]
    return entry and Gate.check_entry("credentials", entry) or nil
  end)
  return credentials, not credentials and (code and 500 or 403) or nil
end

---@private
---@param outer m2m.Envelope
---@param credentials m2m.Credentials
---@return m2m.Verdict
function Gate:provision(outer, credentials)
  local options, device = self.options, self.device
  if outer.header.autoreg_salt ~= nil then
    local allowed = credentials.registration_password and not select(2, options.store:key(device))
    self.provisioning = allowed and require("m2m.m3da.security.provisioning").new {
      password = credentials.registration_password, device = device, server = options.server_id,
      limits = options.limits, keep = function(key) return options.store:offer_key(device, key) end,
    } or nil
  end
  if not self.provisioning then return { problem = "it may not be provisioned", status = 403 } end
  local verdict = self.provisioning:as_server(outer)
  if self.provisioning.done then self.provisioning = nil end
  return verdict
end

---Sets `guard` to what the device's credentials call for.
---@param device string
---@param credentials m2m.Credentials
---@return boolean ready false if it must sign, and has no key yet
function Gate:select(device, credentials)
  local options = self.options
  if device ~= self.device then self.device, self.guard, self.provisioning = device, nil, nil end
  -- A store may keep a password as the `key` that it stands for.
  local key = credentials.key or credentials.registration_password and options.store:key(device)
  local chosen = suite.new(credentials, key)
  self.guard = chosen and (self.guard or Guard.new {
    device = device, server = options.server_id, is_server = true, limits = options.limits,
    maps = options.maps, is_patient = self.chain ~= "nonce",
    load = function() return options.store:nonce(device, self.chain) end,
    save = function(nonce) options.store:set_nonce(device, self.chain, nonce) end,
  })
  if chosen then self.guard.suite = chosen end
  return chosen ~= nil or not credentials.registration_password
end

---May wait.
---@param outer m2m.Envelope
---@param device string that it claims to be from
---@return m2m.Verdict
function Gate:open(outer, device)
  -- This comes first, since the credentials may change during the wait.
  if self.provisioning and not self.provisioning:await_turn() then
    return { problem = "too many devices are being provisioned", hang_up = true }
  end
  local credentials, status = Gate.credentials_of(self.options, device)
  if not credentials then
    local problem = status == 403 and "the device '%s' is not allowed" or "the device '%s' cannot be checked"
    return { problem = problem:format(device), status = status }
  end
  local ready = self:select(device, credentials)
  if outer.header.autoreg_salt ~= nil or outer.footer.autoreg_mac ~= nil then
    return self:provision(outer, credentials)
  end
  if not ready then return { problem = outer.footer.mac and STALE_KEY or NO_KEY, status = 403 } end
  if not self.guard then return { opened = outer } end
  local verdict = self.guard:open(outer)
  if verdict.opened and credentials.registration_password then self.options.store:confirm_key(device) end
  return verdict
end

---Forgets the latest answer, which will not leave after all, so that no challenge can fetch it.
function Gate:retract()
  self.guard, self.provisioning = nil, nil
end

return Gate
