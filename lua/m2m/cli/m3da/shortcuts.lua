-- m2m m3da shortcuts: a shortcut map for all that a script's trees could send.

local check = require "m2m.base.check"
local paths = require "m2m.tree.path"
local script = require "m2m.cli.script"
local shortcuts_file = require "m2m.m3da.wire.shortcuts_file"
local terminal = require "m2m.cli.terminal"

---@param trees m2m.Tree[]
---@return table<string, table<string, true>> names by namespace
local function names_in(trees)
  local names = {
    envelope = { id = true, status = true, batch = true, pid = true, nonce = true }, paths = {},
    keys = { timestamp = true },
  }
  for _, tree in ipairs(trees) do
    for path, node in pairs(tree.nodes) do
      if node.kind == "leaf" and node:access() ~= "call" then
        -- A push may name any branch above the leaf, with the rest of its path as the key.
        local branch = paths.split(path)
        repeat
          names.keys[paths.below(branch, path)] = true
          branch = paths.split(branch)
        until branch == ""
      elseif path ~= "" then
        names.paths[path] = true
      end
    end
  end
  return names
end

---New names get numbers above all the old ones.
---@param numbered table<integer, string>
---@param names table<string, true>
---@return boolean grew
local function extend(numbered, names)
  local last = -1
  for number, name in pairs(numbered) do last, names[name] = math.max(last, number), nil end
  for i, name in ipairs(check.sorted_keys(names)) do numbered[last + i] = name end
  return next(names) ~= nil
end

---@param args table
---@return integer status
return function(args)
  local map, problem = { version = 0, envelope = {}, paths = {}, keys = {} }, nil
  if args.extend then map, problem = shortcuts_file.read(args.extend) end
  if not map then return terminal.fail(problem) end
  return script.rehearse(args, function(declared)
    local grew = false
    for namespace, names in pairs(names_in(declared.trees)) do
      grew = extend(map[namespace], names) or grew
    end
    map.version = map.version + (grew and 1 or 0)
    terminal.say("%s", shortcuts_file.format(map))
    return terminal.SUCCESS
  end)
end
