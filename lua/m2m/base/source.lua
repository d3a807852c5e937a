-- A user's Lua file, however an editor saved it.

local source = {}

local NOT_ASCII = "; that is not ASCII, and may be a no-break space or a curly quote"

---Drops a byte-order mark and a `#!` line, and keeps the lines' numbers.
---@param bytes string
---@return string
function source.strip(bytes)
  return (bytes:gsub("^\xef\xbb\xbf", ""):gsub("^#[^\r\n]*", ""))
end

---@param path string
---@return string? bytes
---@return string? problem
function source.read(path)
  local file <close>, problem = io.open(path, "rb")
  if not file then return nil, "cannot open " .. problem end
  local bytes, cause = file:read "a"
  return bytes, cause and ("cannot read %s: %s"):format(path, cause)
end

---As Lua's `load`.
---@param bytes string
---@param name string that starts with @ or =
---@param mode "t"|"bt"
---@param ... table its globals, unless they are the current ones
---@return function? chunk
---@return string? problem
function source.load(bytes, name, mode, ...)
  if bytes:sub(1, 4):find "\0" then return nil, name:sub(2) .. ": it looks like UTF-16; save it as UTF-8" end
  local chunk, problem = load(source.strip(bytes), name, mode, ...)
  if chunk then return chunk end
  return nil, tonumber(problem:match "near '<\\(%d+)>'$" or 0) > 127 and problem .. NOT_ASCII or problem
end

---As Lua's `loadfile`.
---@param path string
---@param mode "t"|"bt"
---@param ... table
---@return function? chunk
---@return string? problem
function source.load_file(path, mode, ...)
  local bytes, problem = source.read(path)
  if not bytes then return nil, problem end
  return source.load(bytes, "@" .. path, mode, ...)
end

return source
