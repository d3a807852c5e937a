-- The web console's files, by the path of their URL.

local chart = require "m2m.fleet.console.chart"
local files = require "m2m.state.files"

local console = {}

local FOLDER = debug.getinfo(1, "S").source:match "^@(.*)/[^/]*$" .. "/web/"
local MAX_FILE = 4 << 20
local TYPES = {
  html = "text/html; charset=utf-8", css = "text/css; charset=utf-8",
  js = "text/javascript; charset=utf-8", svg = "image/svg+xml",
}

---@param url_path string
---@param chart_library? string the text of Chart.js; by default, the system's
---@return string? bytes nil if the console has no such file
---@return string? content_type
function console.asset(url_path, chart_library)
  local name = url_path == "/" and "index.html" or url_path:match "^/console/([a-z_]+%.[a-z]+)$"
  local content_type = name and TYPES[name:match "[a-z]+$"]
  if not content_type then return nil end
  local bytes
  if name == "chart.js" then
    bytes = chart_library or chart.find()
  else
    bytes = files.read(FOLDER .. name, MAX_FILE)
  end
  return bytes, bytes and content_type
end

return console
