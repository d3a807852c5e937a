-- Header fields: checks those that a script sends, and reads those of a response.

local check = require "m2m.base.check"
local text = require "m2m.base.text"

local headers = {}

---A name or a method, which RFC 9110 calls a token.
headers.TOKEN = "^[0-9A-Za-z!#$%%&'*+.^_`|~-]+$"

---@class m2m.HttpField
---@field name string as the script wrote it
---@field value string

local AnyCase = {}

---@param name any
---@return string?
function AnyCase:__index(name)
  return type(name) == "string" and rawget(self, name:lower()) or nil
end

---@param value string
---@return string
local function trim(value)
  local first = value:find "[^ \t]"
  return first and value:match(".*[^ \t]", first) or ""
end

---A value may be a secret, so no message shows it.
---@param name string
---@param value any
---@return m2m.HttpField
local function checked_field(name, value)
  if type(value) ~= "string" and type(value) ~= "number" then
    check.misuse("http.request: the header '%s' must be a string, a number or a list of them, got %s",
      name, type(value))
  end
  if tostring(value):find "[\0-\8\10-\31\127]" then
    check.misuse("http.request: the header '%s' has a line break or another control character", name)
  end
  return { name = name, value = trim(tostring(value)) }
end

---@param name any
local function check_name(name)
  if type(name) ~= "string" then
    check.misuse "http.request: 'headers' must have names as its keys, as in { Accept = \"text/csv\" }"
  elseif not name:find(headers.TOKEN) then
    -- What follows a colon is a value.
    local shown = text.printable(text.shorten(name:match "^[^:]*:?", 64))
    check.misuse("http.request: '%s' is not the name of a header", shown)
  elseif name:lower() == "transfer-encoding" then
    check.misuse "http.request: the header 'Transfer-Encoding' cannot be set: a body goes with its length"
  end
end

---Raises on misuse.
---@param given table a value, or a list of them, by name
---@param body_size integer
---@return m2m.HttpField[] fields in order of name, and without Content-Length, which libcurl writes
function headers.check(given, body_size)
  for name in pairs(given) do check_name(name) end
  local fields = {}
  for _, name in ipairs(check.sorted_keys(given)) do
    for _, value in ipairs(check.list.test(given[name]) and given[name] or { given[name] }) do
      local field = checked_field(name, value)
      if name:lower() ~= "content-length" then
        fields[#fields + 1] = field
      elseif tonumber(field.value) ~= body_size then
        check.misuse("http.request: the header '%s' is not the body's size, %d", name, body_size)
      end
    end
  end
  return fields
end

---@param fields m2m.HttpField[]
---@param name string in lower case
---@return boolean
function headers.has(fields, name)
  for _, field in ipairs(fields) do
    if field.name:lower() == name then return true end
  end
  return false
end

---@param head string every line that libcurl took for a header: of interim responses and trailers too
---@return string[]? lines of the last response's own header, with folded ones joined; nil if it has no end
local function final_lines(head)
  local lines, has_ended = {}, true
  for line in head:gmatch "([^\n]*)\n" do
    local content = line:gsub("\r$", "")
    if has_ended then
      if content:find "^HTTP/" then lines, has_ended = {}, false end
    elseif content == "" then
      has_ended = true
    elseif content:find "^[ \t]" and lines[1] then
      lines[#lines] = lines[#lines] .. " " .. trim(content)
    else
      lines[#lines + 1] = content
    end
  end
  return has_ended and lines or nil
end

---@param head string
---@return table<string, string>? values by name in lower case, which any case finds; nil if it was cut short
function headers.parse(head)
  local lines, lists, values = final_lines(head), {}, {}
  if not lines then return nil end
  for _, line in ipairs(lines) do
    local name, value = line:match "^([^: \t]+)[ \t]*:(.*)$"
    if name then
      name = name:lower()
      lists[name] = lists[name] or {}
      table.insert(lists[name], trim(value))
    end
  end
  -- A cookie's date has a comma of its own.
  for name, list in pairs(lists) do
    values[name] = table.concat(list, name == "set-cookie" and "\n" or ", ")
  end
  return setmetatable(values, AnyCase)
end

return headers
