-- Reads the definitions in types/, without the checker: their classes, members and aliases.

local files = require "spec.support.text_files"

local definitions = {}

--- Splits what follows a field's name into its type and its description, which starts at the first loose space.
local function split_type(text)
  local masked = text:gsub("%b()", function(group) return ("x"):rep(#group) end):gsub("([,:]) ", "%1x")
  local length = #masked:match "^%S*"
  return text:sub(1, length), text:sub(length + 2)
end

local function read_file(path, classes, aliases)
  local by_local, class, comment = {}, nil, ""
  for line in io.lines(path) do
    local tag, name, rest = line:match "^%-%-%-@(%a+) ([%w_.]+)%??:? ?(.*)"
    local owner, separator, member = line:match "^function (%w+)([.:])([%w_]+)%("
    if tag == "class" then
      class = { parent = classes[rest], members = {}, doc = comment }
      assert(rest == "" or class.parent, line .. ": its parent must come first")
      classes[name] = class
    elseif tag == "field" then
      local type_name, doc = split_type(rest)
      class.members[name] = { kind = "field", type = type_name, doc = doc }
    elseif tag == "alias" then
      aliases[name] = { type = rest, doc = comment }
    elseif owner then
      local members = by_local[owner].members
      members[member] = { kind = separator == ":" and "method" or "function", type = "", doc = comment }
    elseif line:find "^local %w+ = {}$" then
      by_local[line:match "^local (%w+)"] = class
    else
      assert(line == "" or line:find "^%-%-" or line:find "^return %w+$", path .. " has a line of an unknown form: " .. line)
    end
    if line:find "^%-%-%-[^@]" then comment = comment .. line:sub(4) .. " " elseif line == "" then comment = "" end
  end
end

--- Gives classes, each {parent, members, doc}, and aliases, each {type, doc}, by name. A member is {kind, type, doc}.
function definitions.read()
  local classes, aliases = {}, {}
  for _, path in ipairs(files.find("types", "*.lua")) do read_file(path, classes, aliases) end
  return classes, aliases
end

--- The members of a class by name, with those that it inherits.
function definitions.members(class)
  local members = class.parent and definitions.members(class.parent) or {}
  for name, member in pairs(class.members) do members[name] = member end
  return members
end

--- Adds each string that a type allows by name to a set, through any aliases.
function definitions.add_choices(choices, type_name, aliases)
  for choice in type_name:gmatch '"([^"]+)"' do choices[choice] = true end
  for name in type_name:gmatch "[%w_.]+" do
    if aliases[name] then definitions.add_choices(choices, aliases[name].type, aliases) end
  end
  return choices
end

return definitions
