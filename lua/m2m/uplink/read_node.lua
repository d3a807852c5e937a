-- @sys.commands.ReadNode: reports the values at some paths, as a Message for each branch.

local check = require "m2m.base.check"
local paths = require "m2m.tree.path"
local samples = require "m2m.tree.watch.samples"

---@param sample m2m.Sample
---@param bodies table<string, table> by the path of their branch
local function collect(sample, bodies)
  for path, value in pairs(sample) do
    local branch, key = path:match "^(.*)%.([^.]*)$"
    bodies[branch or ""] = bodies[branch or ""] or {}
    bodies[branch or ""][key or path] = value
  end
end

---@param report fun(path: string, body: table): true?, string?, string?
---@param branch string
---@param body table
---@return true?
---@return string? problem
local function report_in_parts(report, branch, body)
  local queued, problem, code = report(branch, body)
  if code ~= "too_large" then return queued, problem end
  return require "m2m.uplink.split"(check.sorted_keys(body), problem, function(keys)
    local part = {}
    for _, key in ipairs(keys) do part[key] = body[key] end
    return report(branch, part)
  end)
end

---May wait. Every path is read before anything is reported.
---@param tree m2m.Tree
---@param args table the paths
---@param caller m2m.Caller
---@param report fun(path: string, body: table): true?, string?, string?
---@return true?
---@return string? problem
return function(tree, args, caller, report)
  local bodies = {}
  if next(args) == nil then return nil, "ReadNode needs a path" end
  for _, asked in pairs(args) do
    for _, text in ipairs(type(asked) == "table" and asked or { asked }) do
      if type(text) ~= "string" then return nil, "ReadNode's arguments must be paths" end
      local path = paths.canonical(text)
      -- Mihini's users write paths from below @sys.
      if not tree:find(path) and tree:find("@sys." .. path) then path = "@sys." .. path end
      local value, problem = tree:get(path, caller)
      if value == nil then return nil, problem end
      collect(samples.of(path, value), bodies)
    end
  end
  for _, branch in ipairs(check.sorted_keys(bodies)) do
    local queued, problem = report_in_parts(report, branch, bodies[branch])
    if not queued then return nil, problem end
  end
  return true
end
