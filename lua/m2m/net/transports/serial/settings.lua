-- A serial line's settings, from the query of its address: baud=19200&parity=even.

local check = require "m2m.base.check"
local posix = require "m2m.sys.posix"

local line_settings = {}

---@class m2m.LineSettings
---@field baud integer
---@field bits 7|8
---@field parity "none"|"even"|"odd"
---@field stop 1|2
---@field flow "none"|"rtscts"|"xonxoff"
---@field rs485? "on"|"off" nil leaves the driver's mode as it is
---@field rts? "high"|"low" its level while sending
---@field rts_before_ms? integer
---@field rts_after_ms? integer
---@field to? string for SMS
---@field format? "binary"|"text" for SMS
---@field pin? string the SIM's

-- The kernel allows no more.
local MAX_RTS_DELAY = 100
local RTS_DELAY = { ("from 0 to %d"):format(MAX_RTS_DELAY) }
local SWITCH = { on = "on", ["true"] = "on", ["1"] = "on", off = "off", ["false"] = "off", ["0"] = "off" }

local CHOICES = {
  baud = posix.serial_bauds(), bits = { 7, 8 }, parity = { "none", "even", "odd" }, stop = { 1, 2 },
  flow = { "none", "rtscts", "xonxoff" },
  rs485 = { "on", "off" }, rts = { "high", "low" }, rts_before_ms = RTS_DELAY, rts_after_ms = RTS_DELAY,
}

local FOR_SMS = { format = { "binary", "text" }, to = { "a phone number" }, pin = { "4 to 8 digits" } }
for name, choices in pairs(CHOICES) do FOR_SMS[name] = choices end

---@param choices (integer|string)[]
---@param text string
---@return integer|string|nil
local function choose(choices, text)
  if choices == FOR_SMS.to then return text:gsub("^%%2[Bb]", "+"):match "^%+?%d+$" end
  if choices == FOR_SMS.pin then return #text <= 8 and text:match "^%d%d%d%d+$" or nil end
  if choices == CHOICES.rs485 then return SWITCH[text:lower()] end
  if choices == RTS_DELAY then
    local delay = text:find "^%d+$" and tonumber(text)
    return delay and delay <= MAX_RTS_DELAY and delay or nil
  end
  for _, choice in ipairs(choices) do
    if tostring(choice) == text:lower() then return choice end
  end
end

---@param settings m2m.LineSettings
---@return string? problem
local function find_conflict(settings)
  if settings.rs485 == "on" then
    return settings.flow == "rtscts" and "rs485=on needs RTS for itself, so 'flow' cannot be rtscts" or nil
  end
  for _, name in ipairs { "rts", "rts_before_ms", "rts_after_ms" } do
    if settings[name] then return ("'%s' needs rs485=on"):format(name) end
  end
end

---@param query string
---@param scheme "serial"|"sms"
---@return m2m.LineSettings?
---@return string? problem
function line_settings.parse(query, scheme)
  local known = scheme == "sms" and FOR_SMS or CHOICES
  local settings = {
    baud = scheme == "sms" and 115200 or 9600, bits = 8, parity = "none", stop = 1, flow = "none",
  }
  for name, text in query:gmatch "([^&=]+)=?([^&]*)" do
    if not known[name] then
      -- The digits may be a PIN that lacks its equals sign.
      local shown = name:gsub("%d%d%d%d+", "****")
      return nil, ("unknown setting '%s'%s"):format(shown, check.suggestion(name, known))
    end
    settings[name] = #text <= 20 and choose(known[name], text)
    if not settings[name] then
      return nil, ("'%s' must be %s%s"):format(name, known[name][2] and "one of " or "",
        table.concat(known[name], ", "))
    end
  end
  local conflict = find_conflict(settings)
  if conflict then return nil, conflict end
  return settings
end

---@param settings m2m.LineSettings
---@return boolean whether every byte passes as it is
function line_settings.carries_binary(settings)
  return settings.bits == 8 and settings.flow ~= "xonxoff"
end

---@param settings m2m.LineSettings
---@return number seconds that one byte takes
function line_settings.byte_time(settings)
  return (1 + settings.bits + (settings.parity == "none" and 0 or 1) + settings.stop) / settings.baud
end

return line_settings
