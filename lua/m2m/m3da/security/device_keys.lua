-- A device's key and nonces: from its password or from provisioning, and kept across restarts.

local Guard = require "m2m.m3da.security.guard"
local log = require "m2m.base.log"
local suite = require "m2m.m3da.security.suite"

---@class m2m.DeviceKeys
---@field secrets m2m.Secrets
---@field private options m2m.M3daUplinkOptions
---@field private settings m2m.DeviceEndOptions
---@field private doubted? boolean the server refused the key, so the next connection asks for another
local Keys = {}
Keys.__index = Keys

---@param options m2m.M3daUplinkOptions
---@param settings m2m.DeviceEndOptions
---@param secrets m2m.Secrets
---@return m2m.DeviceKeys
function Keys.new(options, settings, secrets)
  return setmetatable({ options = options, settings = settings, secrets = secrets }, Keys)
end

---@param chain "nonce"|"SMS nonce"
---@return m2m.Guard? guard nil if there is no key yet
function Keys:guard(chain)
  local options, secrets = self.options, self.secrets
  local chosen = suite.new(options, secrets:get "key")
  return chosen and Guard.new({
    device = options.id, server = options.server_id or suite.DEFAULT_SERVER_ID, is_server = false,
    is_patient = chain ~= "nonce", limits = self.settings.limits, maps = self.settings.maps,
    load = function() return secrets:get(chain) end,
    -- On a connection we always speak first, with a fresh nonce. An SMS can come first, so a
    -- power cut that took that nonce back would let an old one be replayed.
    save = function(nonce) secrets:set(chain, nonce, chain ~= "nonce") end,
  }, chosen)
end

---The old key stays until a new one has come, and the server decides whether one will.
---@return m2m.Provisioning? provisioning if this connection must start with that
function Keys:provisioning()
  local options, needed = self.options, self.doubted or not self.secrets:get "key"
  self.doubted = false
  if not (options.registration_password and needed) then return nil end
  return require("m2m.m3da.security.provisioning").new {
    password = options.registration_password, device = options.id, limits = self.settings.limits,
    server = options.server_id or suite.DEFAULT_SERVER_ID,
    keep = function(key)
      log.info "m3da: the server has given this device a key"
      return self.secrets:set("key", key, true)
    end,
  }
end

---A server hangs up without a word when an answer to its challenge fails.
---@param verdict m2m.Verdict
function Keys:note(verdict)
  if verdict.opened then
    self.doubted = false
  elseif verdict.status == 403 or verdict.answer and verdict.answer.footer and verdict.answer.footer.mac then
    self.doubted = true
  end
end

---@return boolean
function Keys:is_doubted()
  return self.doubted == true
end

return Keys
