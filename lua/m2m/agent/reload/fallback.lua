-- The script that ran before a reload, kept in the state directory until the new one has loaded. So
-- a restart does not run into a file that is known to fail.

local fallback = {}

local FILE, LAYOUT = "/fallback", "<s4s4"

---@param folder string
---@param doubted string the identity of the script that is about to be loaded
---@param good string
function fallback.keep(folder, doubted, good)
  require("m2m.state.files").replace(folder .. FILE, LAYOUT:pack(doubted, good))
end

---@param folder string
function fallback.forget(folder)
  require("m2m.state.files").remove(folder .. FILE)
end

---@param folder string
---@param source string the identity of the script as it is now
---@return string? good that of the one to run instead, if that very script has failed
function fallback.find(folder, source)
  local file <close> = io.open(folder .. FILE, "rb")
  if not file then return nil end
  local is_whole, doubted, good = pcall(string.unpack, LAYOUT, file:read "a")
  if is_whole and doubted == source then return good end
  fallback.forget(folder)
end

return fallback
