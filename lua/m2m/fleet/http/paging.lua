-- Lists that come a page at a time.

local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local inputs = require "m2m.fleet.http.inputs"
local timers = require "m2m.loop.timers"

local paging = {}

local MAX_LIMIT = 1000
-- Small enough that devices are served between the pages of a long walk.
local WALK_LIMIT = 250

---@param others? m2m.HttpInputs
---@return m2m.HttpInputs query
function paging.query(others)
  return check.merge(others or {}, {
    after = inputs.optional(inputs.text, "The `next` of the page before."),
    limit = inputs.optional(inputs.integer(1, MAX_LIMIT), "The most items to give; 100 by default."),
  })
end

---@param items? table[]
---@param cursor? string or the message
---@param code? string
---@return table? page
---@return string? message
---@return string? code
function paging.page(items, cursor, code)
  if not items then return nil, cursor, code end
  return { items = bysant.list(items), next = cursor or bysant.null }
end

---Visits every page, and lets the loop turn between them.
---@param fetch fun(options: table): table[]?, string?, string?
---@param options table
---@param visit fun(items: table[]): any, string?, string? goes on if it gives true
---@return true?
---@return string? message
---@return string? code
function paging.walk(fetch, options, visit)
  options = check.merge(options, { limit = WALK_LIMIT })
  while true do
    local items, cursor, code = fetch(options)
    if not items then return nil, cursor, code end
    local visited, message, cause = visit(items)
    if not visited then return nil, message, cause end
    if not cursor then return true end
    options.after = cursor
    timers.sleep(0)
  end
end

return paging
