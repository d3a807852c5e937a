-- Checks the tokens of JSON text before json-c parses it. json-c takes NaN, single quotes and
-- trailing commas, clamps large integers, cuts a key at a NUL and replaces lone surrogates.

local lpeg = require "m2m.base.need" "lpeg"
local number = require("m2m.core").number

local C, Cp, Cs, P, R, S = lpeg.C, lpeg.Cp, lpeg.Cs, lpeg.P, lpeg.R, lpeg.S

-- An empty object takes two bytes of text, and most of a kilobyte of json-c's memory.
local MAX_TOKENS = 200000

local digit, hex, space = R "09", R("09", "af", "AF"), S " \t\r\n" ^ 0
local high = "\\u" * C(S "dD" * S "89abAB" * hex * hex)
local low = "\\u" * C(S "dD" * R("cf", "CF") * hex * hex)

-- json-c 0.16 garbles some pairs, so it gets them as UTF-8.
local pair = high * low / function(first, second)
  return utf8.char(0x10000 + (tonumber(first, 16) - 0xD800 << 10) + tonumber(second, 16) - 0xDC00)
end
local escape = "\\" * S '"\\/bfnrt' + -(high + low) * "\\u" * hex * hex * hex * hex
local character = 1 - S '"\\' - R "\0\31" + escape + pair
local STRING_START = Cs('"' * character ^ 0) * Cp()
local HAS_NUL = '"' * (character / 0 - "\\u0000") ^ 0 * "\\u0000"
local COLON = space * ":"

local integer = P "-" ^ -1 * ("0" + R "19" * digit ^ 0)
local NUMBER = C(integer * ("." * digit ^ 1) ^ -1 * (S "eE" * S "+-" ^ -1 * digit ^ 1) ^ -1)
  * -(digit + S ".eE+-")
local TRAILING_COMMA = "," * space * #S "]}"
local PLAIN = S "[]{}:," - TRAILING_COMMA + "true" + "false" + "null"

---@param source string
---@param start integer
---@return string? token as long as it was, so that offsets stay true
---@return string? cause
---@return integer? position of the fault
local function read_string(source, start)
  local opened, last = STRING_START:match(source, start)
  local stop = source:sub(last, last)
  if stop == "" then return nil, "a string that does not end", start end
  if stop == "\\" then return nil, "a bad escape", last end
  if stop ~= '"' then return nil, "a control character in a string", last end
  if COLON:match(source, last + 1) and HAS_NUL:match(opened) then return nil, "a NUL in a key", start end
  return opened .. '"' .. (" "):rep(last - start - #opened)
end

---@param source string
---@param start integer
---@return string? token
---@return string? cause
---@return integer? position of the fault
local function read_token(source, start)
  local after = PLAIN:match(source, start)
  if after then return source:sub(start, after - 1) end
  if source:find('^"', start) then return read_string(source, start) end
  local digits = NUMBER:match(source, start)
  if not digits then
    local cause = source:find("^[-%d]", start) and "a bad number" or "unexpected character"
    return nil, cause, TRAILING_COMMA:match(source, start) or start
  end
  local parse = digits:find "[.eE]" and number.parse_float or number.parse_integer
  if parse(digits) then return digits end
  return nil, "a number that does not fit 64 bits", start
end

---@param source string
---@param pause? m2m.JsonPause
---@return string? screened the same document, for json-c
---@return string? cause
---@return integer? offset
return function(source, pause)
  local valid, bad = utf8.len(source)
  if not valid then return nil, "bytes that are not UTF-8", bad - 1 end
  local position = source:find "^\u{FEFF}" and 4 or 1
  local pieces = { (" "):rep(position - 1) }
  for _ = 0, MAX_TOKENS do
    if pause then pause() end
    local start = space:match(source, position)
    if start > #source then return table.concat(pieces) end
    local token, cause, fault = read_token(source, start)
    if not token then return nil, cause, fault - 1 end
    pieces[#pieces + 1] = source:sub(position, start - 1) .. token
    position = start + #token
  end
  return nil, ("more than %d tokens"):format(MAX_TOKENS), position - 2
end
