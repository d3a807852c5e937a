-- What m2m check prints.

local exchange_list = require "m2m.marathon.exchange.list"
local render = require "m2m.base.table_layout"
local terminal = require "m2m.cli.terminal"

local document = {}

---@class m2m.Section
---@field title string
---@field kind "leaf"|"index"
---@field server? string
---@field columns string[]
---@field records table[]

local TREE_COLUMNS = { "path", "type", "access", "value", "unit", "min", "max", "description" }

---No handler is called.
---@param node m2m.Node
---@param records table[]
---@return table[] records
local function add_leaves(node, records)
  for _, child in ipairs(node) do add_leaves(child, records) end
  if node.kind ~= "branch" then
    local options = node.options or {}
    records[#records + 1] = {
      path = node.path, type = node.kind == "mount" and "mount" or node.type and node.type.name,
      access = node:access(), value = node.value, unit = options.unit, min = options.min,
      max = options.max, description = options.doc,
    }
  end
  return records
end

---@param trees m2m.Tree[]
---@param servers m2m.MarathonServer[]
---@return m2m.Section[]
local function sections_of(trees, servers)
  local sections = {}
  for i, tree in ipairs(trees) do
    sections[i] = {
      title = trees[2] and "Tree " .. i or "Tree", kind = "leaf", columns = TREE_COLUMNS,
      records = add_leaves(tree:find "", {}),
    }
  end
  for _, server in ipairs(servers) do
    sections[#sections + 1] = {
      title = "Exchange list of " .. table.concat(server.addresses, " and "), kind = "index",
      server = server.address, columns = exchange_list.COLUMNS, records = exchange_list.records(server),
    }
  end
  return sections
end

---@param section m2m.Section
---@return string[] columns that any record fills
local function used_columns(section)
  local used = {}
  for position, column in ipairs(section.columns) do
    local filled = position <= 3
    for _, record in ipairs(section.records) do filled = filled or record[column] ~= nil end
    if filled then used[#used + 1] = column end
  end
  return used
end

---Each gives a section's text, and what stands between two sections.
---@type table<string, fun(section: m2m.Section): string, string>
local FORMATS = {}

function FORMATS.table(section)
  return section.title .. "\n\n" .. render.table(used_columns(section), section.records), "\n\n"
end

function FORMATS.markdown(section)
  return "## " .. section.title .. "\n\n" .. render.markdown(used_columns(section), section.records), "\n\n"
end

function FORMATS.csv(section)
  return render.csv(section.columns, section.records), ""
end

function FORMATS.json(section)
  local keys, lines = { "kind", section.server and "server" }, {}
  table.move(section.columns, 1, #section.columns, #keys + 1, keys)
  for i, record in ipairs(section.records) do
    record.kind, record.server = section.kind, section.server
    if section.server then record.escape = record.escape ~= nil end
    lines[i] = require("m2m.base.json").encode(record, keys)
  end
  return table.concat(lines, "\n"), "\n"
end

---@param declared m2m.Declarations
---@param format "table"|"markdown"|"csv"|"json"
---@param chosen? integer which server
---@return integer status
function document.print(declared, format, chosen)
  local servers = chosen and { declared.servers[chosen] } or declared.servers
  if (chosen or format == "csv") and #servers ~= 1 then
    local advice = declared.servers[2] and "; choose one with --server" or ""
    return terminal.fail(("the script has %d MarathonTP servers%s"):format(#declared.servers, advice))
  end
  local parts, between = {}, ""
  for _, section in ipairs(sections_of(format == "csv" and {} or declared.trees, servers)) do
    local part
    part, between = FORMATS[format](section)
    if part ~= "" then parts[#parts + 1] = part end
  end
  if parts[1] then terminal.say("%s", table.concat(parts, between)) end
  return terminal.SUCCESS
end

return document
