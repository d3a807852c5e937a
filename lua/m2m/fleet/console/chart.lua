-- Finds Chart.js, which draws the console's plots, and comes from the system.

local files = require "m2m.state.files"

local chart = {}

local MAX_FILE, OLDEST = 4 << 20, 3
-- Where Debian and npm put it, from a data folder.
local FOLDERS = { "javascript/chart.js", "nodejs/chart.js/dist", "../lib/node_modules/chart.js/dist" }
-- Version 3 has the first, and later ones have the others.
local NAMES = { "chart.min.js", "chart.umd.min.js", "chart.umd.js" }

---@param path string
---@return string? bytes
---@return string? problem
function chart.read(path)
  local bytes, problem = files.read(path, MAX_FILE)
  if not bytes then return nil, problem end
  local version = tonumber(bytes:sub(1, 1000):match "Chart%.js v(%d+)%.")
  if version and version < OLDEST then
    return nil, ("it is Chart.js %d, and plots need %d or later"):format(version, OLDEST)
  end
  if bytes:sub(1, 1000):find "\nimport " then return nil, "it is an ES module: give chart.umd.js" end
  return bytes
end

---@return string? bytes from the first of the system's data folders that has it
function chart.find()
  local roots = (os.getenv "XDG_DATA_DIRS" or ""):match ".+" or "/usr/local/share:/usr/share"
  for root in roots:gmatch "[^:]+" do
    for _, folder in ipairs(FOLDERS) do
      for _, name in ipairs(NAMES) do
        local bytes = chart.read(("%s/%s/%s"):format(root, folder, name))
        if bytes then return bytes end
      end
    end
  end
end

return chart
