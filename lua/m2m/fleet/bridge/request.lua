-- Reads what a message on a `command` or `set` topic asks for.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local forms = require "m2m.fleet.commands.forms"
local json = require "m2m.base.json"

local request = { MAX_SIZE = 64 << 10 }

---@class m2m.mqtt.Request: m2m.WantedCommand
---@field ttl? number
---@field key? string

local OBJECT = check.expect("an object", function(value) return bysant.type(value) == "map" end)
local MEMBERS = {
  path = check.string,
  value = check.any,
  args = OBJECT,
  body = check.expect(forms.BODY_WANTED, OBJECT.test),
  ttl = check.period,
  key = check.text,
}

---@param payload string
---@return m2m.mqtt.Request?
---@return string? problem
---@return string? key
local function parse_command(payload)
  local command, problem = json.decode(payload)
  if command == nil then return nil, problem end
  if bysant.type(command) ~= "map" then return nil, 'a command is as {"path": ..., "body": {...}}' end
  local key = type(command.key) == "string" and command.key or nil
  for name, value in pairs(command) do
    local expectation = MEMBERS[name]
    if not expectation then
      local shown = name:sub(1, 40)
      return nil, ("unknown member '%s'%s"):format(shown, check.suggestion(shown, MEMBERS)), key
    end
    if value == bysant.null and name ~= "value" then
      command[name] = nil
    elseif not expectation.test(value) then
      return nil, ("'%s' must be %s"):format(name, expectation.wanted), key
    end
  end
  if not command.path then return nil, "a command needs a 'path'", key end
  local wanted, conflict = forms.read(command)
  if not wanted then return nil, conflict, key end
  return check.merge(wanted, { kind = wanted.kind or "either", ttl = command.ttl, key = key })
end

---What is not JSON, such as `ON` or `007`, is a string, unless it starts as JSON does.
---@param path string
---@param payload string
---@return m2m.mqtt.Request?
---@return string? problem
local function parse_write(path, payload)
  if payload == "" then return nil, 'there is no value; an empty string is written as ""' end
  local value, problem = json.decode(payload)
  if value == nil and payload:find '^%s*[%[{"]' then return nil, problem end
  if value == nil then value = payload end
  return forms.write(path, value)
end

---@param target m2m.mqtt.Target
---@param payload string
---@return m2m.mqtt.Request?
---@return string? problem
---@return string? key of a command that is refused, if it could be read
function request.parse(target, payload)
  if not target.device then return nil, "the device's level of the topic is empty or badly escaped" end
  if target.kind == "command" then return parse_command(payload) end
  if not target.path then return nil, "the path in the topic is missing, or badly escaped" end
  return parse_write(target.path, payload)
end

return request
