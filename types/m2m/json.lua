---@meta m2m.json
-- Definitions of the module m2m.json, for editors.

---JSON, with exact numbers. Null is `m2m.null`.
---@class m2m.json
local json = {}

---Writes a value, with each map's keys sorted. It raises on what JSON cannot carry, and names the path to it.
---@param value any
---@return string text one line of UTF-8
function json.encode(value) end

---Reads one whole document.
---@param text string
---@return any value nil on failure
---@return string? message with the byte offset, counted from 0
---@return "truncated"|"malformed"|"limit"? code
function json.decode(text) end

return json
