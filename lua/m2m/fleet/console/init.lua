-- The web console's files, by the path of their URL.

local files = require "m2m.state.files"

local console = {}

local FOLDER = debug.getinfo(1, "S").source:match "^@(.*)/[^/]*$" .. "/web/"
local MAX_FILE = 4 << 20
local TYPES = {
  html = "text/html; charset=utf-8", css = "text/css; charset=utf-8",
  js = "text/javascript; charset=utf-8", svg = "image/svg+xml",
}
-- Debian's libjs-chart.js has the first; later releases of Chart.js use the other names.
local CHART_FILES = { "chart.min.js", "chart.umd.min.js", "chart.umd.js" }

---@return string? bytes from the first of the system's data folders that has Chart.js
local function read_chart_library()
  local folders = (os.getenv "XDG_DATA_DIRS" or ""):match ".+" or "/usr/local/share:/usr/share"
  for folder in folders:gmatch "[^:]+" do
    for _, name in ipairs(CHART_FILES) do
      local bytes = files.read(folder .. "/javascript/chart.js/" .. name, MAX_FILE)
      if bytes then return bytes end
    end
  end
end

---@param url_path string
---@return string? bytes nil if the console has no such file
---@return string? content_type
function console.asset(url_path)
  local name = url_path == "/" and "index.html" or url_path:match "^/console/([a-z_]+%.[a-z]+)$"
  local content_type = name and TYPES[name:match "[a-z]+$"]
  if not content_type then return nil end
  local bytes = name == "chart.js" and read_chart_library() or files.read(FOLDER .. name, MAX_FILE)
  return bytes, bytes and content_type
end

return console
