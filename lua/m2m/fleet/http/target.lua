-- A request's target: its path and its query. Escapes may stand for any bytes.

local text = require "m2m.base.text"

local target = {}

---@param escaped string
---@return string? bytes nil if an escape is bad
function target.unescape(escaped)
  if escaped:gsub("%%%x%x", ""):find "%%" then return nil end
  return (escaped:gsub("%%(%x%x)", text.unhex))
end

---A client may name the whole URL, as it would to a proxy.
---@param sent string
---@return string target from its path on
---@return string? authority which stands in place of `Host`
function target.strip_authority(sent)
  local authority, rest = sent:match "^[Hh][Tt][Tt][Pp][Ss]?://([^/?]*)/?(.*)$"
  return authority and "/" .. rest or sent, authority
end

---@param whole string
---@return string path still escaped, so that %2F is not taken for a slash
---@return string query
function target.split(whole)
  return whole:match "^([^?]*)%??(.*)$"
end

---@param query string
---@return table<string, string>? parameters
---@return string? message
function target.parameters(query)
  local parameters = {}
  for pair in query:gsub("%+", " "):gmatch "[^&]+" do
    local name, value = pair:match "^([^=]*)=?(.*)$"
    name, value = target.unescape(name), target.unescape(value)
    if not (name and value) then return nil, "the query has a % with no two hexadecimal digits after it" end
    if parameters[name] then return nil, ("'%s' is given twice"):format(name) end
    parameters[name] = value
  end
  return parameters
end

return target
