-- The files that CONTRIBUTING.md shows, as modules, so that they pass the same tests as ours.

local files = require "spec.support.text_files"

return function(module)
  local path = ("lua/%s.lua"):format(module:gsub("%.", "/"))
  local text = files.read "CONTRIBUTING.md":match("```lua\n(%-%- " .. path:gsub("%p", "%%%0") .. "\n.-)```")
  package.preload[module] = assert(load(assert(text, path .. " is not in CONTRIBUTING.md"), "@" .. path))
  return require(module)
end
