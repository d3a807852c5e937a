-- Lists one page of a shared folder, in the order of its names.

local bysant = require "m2m.bysant"
local json = require "m2m.base.json"
local shares = require "m2m.agent.diagnosis.shares"

local file_list = {}

---@alias m2m.FileItem {name: string, type: string, size: integer?, time: integer?}
---@alias m2m.FilePage {items: m2m.FileItem[], next: string?}

local MAX_ITEMS = 200
local TYPES = { file = "file", directory = "folder", link = "link" }
local AROUND_ITEMS = #'{"items":[],"next":}'

---@param names string[] which this sorts
---@param count integer
local function keep_first(names, count)
  table.sort(names)
  for i = #names, count + 1, -1 do names[i] = nil end
end

---@param names string[] sorted, with one more than a page if there are more
---@param describe fun(name: string): m2m.FileItem?
---@param room integer bytes of JSON
---@return m2m.FilePage?
---@return string? problem
local function fill_page(names, describe, room)
  local page = { items = bysant.list() }
  room = room - AROUND_ITEMS
  for i, name in ipairs(names) do
    local item = describe(name)
    if item then room = room - #json.text(item) - 1 end
    if i > MAX_ITEMS or room < #json.text(name) then
      if i == 1 then return nil, "the link's packets are too small for a name" end
      page.next = names[i - 1]
      break
    end
    page.items[#page.items + 1] = item
  end
  return page
end

---@param after string
---@param room integer
---@return m2m.FilePage? page of the shared folders themselves
---@return string? problem
function file_list.shares(after, room)
  local names = {}
  for _, name in ipairs(shares.names()) do
    if name > after then names[#names + 1] = name end
  end
  keep_first(names, MAX_ITEMS + 1)
  return fill_page(names, function(name) return { name = name, type = "folder" } end, room)
end

---It waits, and holds at most two pages of names, however many there are.
---@param folder m2m.SharedFile
---@param after string
---@param room integer
---@return m2m.FilePage?
---@return string? problem
function file_list.folder(folder, after, room)
  local names, prefix = {}, folder.real:gsub("/?$", "/", 1)
  local last
  local cause = folder:each_name(function(name)
    if name <= after or last and name > last or shares.is_secret(prefix .. name) then return end
    names[#names + 1] = name
    if #names <= 2 * MAX_ITEMS then return end
    keep_first(names, MAX_ITEMS + 1)
    last = names[#names]
  end)
  if cause then return nil, cause end
  keep_first(names, MAX_ITEMS + 1)
  return fill_page(names, function(name)
    local status = folder:stat_of(name)
    if not status then return nil end
    local size = status.type == "file" and status.size or nil
    return { name = name, type = TYPES[status.type] or "other", size = size, time = status.mtime.sec }
  end, room)
end

return file_list
