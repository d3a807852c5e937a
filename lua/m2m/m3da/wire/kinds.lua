-- The header `kinds`: a letter for each Message, which says whether it is meant as a write or a run.

---"either" is a run if its path is a command or its body is empty, and otherwise has writes below its path.
---@alias m2m.CommandKind "write"|"run"|"either"

local kinds = {}

local LETTERS, UNSAID = { write = "w", run = "r", either = "e" }, "-"
local BY_LETTER = { w = "write", r = "run", e = "either" }
local OVERHEAD = 8 -- bytes of the header's name and its length

---@param commands m2m.StoredCommand[]
---@return string? header nil if none of them says
---@return integer size that it adds to an envelope, at most
function kinds.pack(commands)
  local letters, last = {}, nil
  for i, command in ipairs(commands) do
    letters[i] = LETTERS[command.kind] or UNSAID
    if command.kind then last = i end
  end
  if not last then return nil, 0 end
  return table.concat(letters, "", 1, last), OVERHEAD + last
end

---@param header string
---@param count integer of Messages
---@return table<integer, m2m.CommandKind> kinds by position
function kinds.unpack(header, count)
  local said = {}
  for i = 1, math.min(#header, count) do said[i] = BY_LETTER[header:sub(i, i)] end
  return said
end

return kinds
