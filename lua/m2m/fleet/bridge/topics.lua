-- The bridge's topics. A device's id is always one level, and a word of ours always follows it, so
-- no id or path can name another device's topic, or one that takes commands.

local text = require "m2m.base.text"

---@class m2m.mqtt.Topics
---@field status string
---@field notices string
---@field filters string[] what commands come in on
---@field private devices string
local Topics = {}
Topics.__index = Topics

-- Mosquitto hangs up on a topic of over 200 levels. Past this many, a path keeps its dots.
local MAX_PATH_LEVELS = 32
local EMPTY = "%"

-- MQTT forbids these in a topic, or lets a broker hang up on them: C1 controls and non-characters.
local UNWELCOME = { "\194[\128-\159]", "\239\183[\144-\175]", "\239\191[\190\191]",
  "[\240-\244][\143\159\175\191]\191[\190\191]" }

---@param bytes string
---@return string
local function percent(bytes)
  return (text.hex(bytes):gsub("..", "%%%0"))
end

---@param name string any bytes
---@return string level
local function escape(name)
  if name == "" then return EMPTY end
  local level = name:gsub("[\0-\31\127%%+#/$]", percent)
  if not level:find "[\128-\255]" then return level end
  if not utf8.len(level) then return (level:gsub("[\128-\255]", percent)) end
  for _, pattern in ipairs(UNWELCOME) do level = level:gsub(pattern, percent) end
  return level
end

---@param level string
---@return string? name nil unless it is well escaped
local function unescape(level)
  if level == EMPTY then return "" end
  if level == "" or level:gsub("%%%x%x", ""):find "%%" then return nil end
  return (level:gsub("%%(%x%x)", text.unhex))
end

---@param path string
---@return string levels
local function escape_path(path)
  local levels, start = {}, 1
  while #levels < MAX_PATH_LEVELS - 1 do
    local dot = path:find(".", start, true)
    if not dot then break end
    levels[#levels + 1], start = escape(path:sub(start, dot - 1)), dot + 1
  end
  levels[#levels + 1] = escape(path:sub(start))
  return table.concat(levels, "/")
end

---@param levels string
---@return string? path
local function unescape_path(levels)
  local names = {}
  for level in (levels .. "/"):gmatch "([^/]*)/" do
    local name = unescape(level)
    if not name then return nil end
    names[#names + 1] = name
  end
  return table.concat(names, ".")
end

---@param name string
---@return boolean whether MQTT can carry it as text, such as a user's name
function Topics.is_text(name)
  local plain = name:gsub("[%%+#/$]", "-")
  return escape(plain) == plain
end

---@param prefix string
---@return boolean
function Topics.is_prefix(prefix)
  return Topics.is_text(prefix) and not prefix:find "[+#]" and not ("/" .. prefix .. "/"):find "//"
    and not prefix:find "^%$"
end

---@param prefix string
---@return m2m.mqtt.Topics
function Topics.new(prefix)
  local devices = prefix .. "/devices/"
  return setmetatable({
    status = prefix .. "/status", notices = prefix .. "/notices", devices = devices,
    filters = { devices .. "+/command", devices .. "+/set/#" },
  }, Topics)
end

---@param device string
---@param subject "presence"|"outcome"
---@return string
function Topics:about(device, subject)
  return self.devices .. escape(device) .. "/" .. subject
end

---@param device string
---@param path string
---@return string
function Topics:value(device, path)
  return self.devices .. escape(device) .. "/values/" .. escape_path(path)
end

---@class m2m.mqtt.Target
---@field kind "command"|"set"
---@field outcome string the topic to answer on
---@field device? string nil if it is badly escaped
---@field path? string of a `set`; nil if it is missing or badly escaped

---@param topic string
---@return m2m.mqtt.Target? target nil if the topic takes no commands
function Topics:parse(topic)
  if topic:sub(1, #self.devices) ~= self.devices then return nil end
  local level, kind, rest = topic:match("^([^/]*)/([^/]*)(.*)$", #self.devices + 1)
  if not (kind == "set" or kind == "command" and rest == "") then return nil end
  return {
    kind = kind, outcome = self.devices .. level .. "/outcome", device = unescape(level),
    path = unescape_path(rest:sub(2)),
  }
end

return Topics
