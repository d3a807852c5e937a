-- Paths, as in "boiler.setpoint", "@sys.version" and "input[1].value". The root is "".

local check = require "m2m.base.check"
local lpeg = require "m2m.base.need" "lpeg"

local path = {}

path.MAX_SIZE = 1024

local name = (lpeg.R("az", "AZ", "09") + lpeg.S "_-") ^ 1
local position = "[" * lpeg.R "19" * lpeg.R "09" ^ -8 * "]"
local level = name * position ^ 0
local strict = lpeg.P "@" ^ -1 * level * ("." * level) ^ 0 * -1

---@param text any
---@return boolean valid the root is not
function path.is_valid(text)
  return type(text) == "string" and #text <= path.MAX_SIZE and strict:match(text) ~= nil
end

---Raises unless a script's path is well formed.
---@param where string
---@param text any
---@param may_be_root? boolean
---@return string path
function path.check(where, text, may_be_root)
  check.argument(where, "path", text, check.string)
  if not (path.is_valid(text) or may_be_root and text == "") then
    check.misuse("%s: bad path '%s': its levels are letters, digits, _ and -, with dots between",
      where, text)
  end
  return text
end

---Removes the empty levels from a path that a peer sent.
---@param text string
---@return string
function path.canonical(text)
  if not text:find(".", 1, true) then return text end
  return (text:gsub("%.%.+", "."):gsub("^%.", ""):gsub("%.$", ""))
end

---@param base string
---@param key any an integer is a position in a list; what is neither that nor a string makes no valid path
---@return string
function path.join(base, key)
  if type(key) ~= "string" then return ("%s[%s]"):format(base, key) end
  if base == "" or key == "" or key:byte() == 91 then return base .. key end -- 91 is "["
  return base .. "." .. key
end

---@param text string not the root
---@return string parent
---@return string|integer key
function path.split(text)
  local parent, separator, last = text:match "^(.*)([.[])(.*)$"
  if not parent then return "", text end
  return parent, separator == "[" and math.tointeger(tonumber(last:sub(1, -2))) or last
end

---@param base string
---@param text string
---@return string? rest of `text` below `base`; "" if they are the same, nil if it is not below
function path.below(base, text)
  if base == "" then return text end
  if text:sub(1, #base) ~= base then return nil end
  local rest = text:sub(#base + 1)
  return (rest == "" or rest:byte() == 91) and rest or rest:match "^%.(.*)"
end

return path
