-- Writes any value for a person to read, at a bounded size and cost.

local text = require "m2m.base.text"

local MAX_DEPTH, MAX_ENTRIES, MAX_STRING, MAX_BYTES = 8, 200, 4096, 64 << 10
-- Sorting every key of a huge table would hold the agent up.
local MAX_SORTED = 10000
local WIDTH, INDENT = 78, "  "

local ESCAPES = { ["\n"] = "\\n", ["\r"] = "\\r", ["\t"] = "\\t", ['"'] = '\\"', ["\\"] = "\\\\" }
local RANKS = { number = 1, string = 2, boolean = 3 }

---@class m2m.Inspection
---@field room integer bytes that may still be written
---@field open table<table, true> the tables that enclose the current value

---@param bytes string
---@return string
local function quote(bytes)
  local shown = bytes:sub(1, MAX_STRING)
  local whole, broken_at = utf8.len(shown)
  if not whole and #shown < #bytes and broken_at > #shown - 3 then shown = shown:sub(1, broken_at - 1) end
  local quoted = '"' .. text.printable((shown:gsub('[\n\r\t"\\]', ESCAPES))) .. '"'
  return #shown < #bytes and ("%s... (%d bytes)"):format(quoted, #bytes) or quoted
end

---@param a any
---@param b any
---@return boolean
local function precedes(a, b)
  local rank_a, rank_b = RANKS[type(a)] or 4, RANKS[type(b)] or 4
  if rank_a ~= rank_b then return rank_a < rank_b end
  if rank_a <= RANKS.string then return a < b end
  return a == false and b == true
end

---@param t table
---@return integer length of its sequence
---@return any[] keys the others, sorted
---@return integer count of all its entries
local function survey(t)
  local length, keys, count = 0, {}, 0
  while rawget(t, length + 1) ~= nil do length = length + 1 end
  for key in next, t do
    count = count + 1
    local in_sequence = math.type(key) == "integer" and key >= 1 and key <= length
    if not in_sequence and #keys < MAX_SORTED then keys[#keys + 1] = key end
  end
  table.sort(keys, precedes)
  return length, keys, count
end

---Puts as many short entries on a line as fit.
---@param entries string[]
---@param width integer
---@return string[] lines
local function fill(entries, width)
  local lines = {}
  for _, entry in ipairs(entries) do
    local joined = lines[1] and lines[#lines] .. ", " .. entry
    if joined and #joined < width and not joined:find "[{\n]" then
      lines[#lines] = joined
    else
      lines[#lines + 1] = entry
    end
  end
  return lines
end

---@param entries string[]
---@param is_list boolean
---@param depth integer
---@return string
local function lay_out(entries, is_list, depth)
  if not entries[1] then return "{}" end
  local margin = INDENT:rep(depth)
  local line = "{ " .. table.concat(entries, ", ") .. " }"
  if #margin + #line <= WIDTH and not line:find "\n" then return line end
  local inner = margin .. INDENT
  local lines = is_list and fill(entries, WIDTH - #inner) or entries
  return "{\n" .. inner .. table.concat(lines, ",\n" .. inner) .. ",\n" .. margin .. "}"
end

---An object with a name shows only that: its insides can hold keys.
---@param value any
---@return string? words nil for a table that is shown entry by entry
local function describe(value)
  if type(value) == "string" then return quote(value) end
  local class = debug.getmetatable(value) or {}
  local name, is_custom = rawget(class, "__name"), rawget(class, "__tostring") ~= nil
  local words
  if type(name) == "string" and not is_custom then
    words = "<" .. name .. ">"
  elseif is_custom or type(value) ~= "table" then
    local converted, result = pcall(tostring, value)
    words = converted and result or "<an object whose __tostring fails>"
  end
  return words and text.printable(words:sub(1, MAX_STRING))
end

local render

---@param state m2m.Inspection
---@param key any
---@return string
local function label(state, key)
  if type(key) == "string" and #key <= WIDTH and key:find "^[A-Za-z_][A-Za-z0-9_]*$" then
    state.room = state.room - #key
    return key .. " = "
  end
  return "[" .. render(state, key, MAX_DEPTH) .. "] = "
end

---@param state m2m.Inspection
---@param t table
---@param depth integer
---@return string
local function render_entries(state, t, depth)
  local length, keys, count = survey(t)
  local entries = {}
  state.open[t] = true
  -- What the survey cost counts too, or many references to one huge table would each repeat it.
  local surcharge = math.max(0, count - MAX_ENTRIES) // 4
  for i = 1, math.min(length + #keys, MAX_ENTRIES) do
    if state.room <= 0 then break end
    local key = i <= length and i or keys[i - length]
    entries[i] = (i <= length and "" or label(state, key)) .. render(state, rawget(t, key), depth + 1)
  end
  state.open[t], state.room = nil, state.room - surcharge
  if #entries < count then entries[#entries + 1] = ("... (%d more)"):format(count - #entries) end
  return lay_out(entries, not keys[1], depth)
end

---@param state m2m.Inspection
---@param value any
---@param depth integer
---@return string
function render(state, value, depth)
  local words = describe(value) or state.open[value] and "<cycle>" or depth >= MAX_DEPTH and "{...}"
  state.room = state.room - #(words or "{}") - #INDENT * depth - #",\n"
  return words or render_entries(state, value, depth)
end

---@param value any
---@return string text with no control character but line ends
return function(value)
  return render({ room = MAX_BYTES, open = {} }, value, 0)
end
