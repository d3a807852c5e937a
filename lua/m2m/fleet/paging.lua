-- Lists that come a page at a time: their options, their cursors, and walking them without holding up
-- devices. A list's method takes `after` and `limit`, and returns its items and the next page's cursor.

local Lock = require "m2m.loop.lock"
local bysant = require "m2m.bysant"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local limits = require "m2m.fleet.limits"
local refusal = require "m2m.fleet.refusal"
local text = require "m2m.base.text"
local timers = require "m2m.loop.timers"

local paging = { DEFAULT_LIMIT = 100, ID = check.integer(0, math.maxinteger) }

local LIMIT = check.integer(1, limits.PAGE)
-- Small enough that devices are served between the pages of a long walk.
local WALK_LIMIT = 250
local SLICE = 0.002 -- seconds

---@param given any
---@return integer limit
function paging.limit(given)
  return math.floor(refusal.unless("limit", given or paging.DEFAULT_LIMIT, LIMIT))
end

---@param own? table<string, m2m.Expectation> besides `after` and `limit`
---@return fun(options: any): table, integer read gives the options and the limit
function paging.options(own)
  local known = check.merge(own or {}, { after = check.string, limit = LIMIT })
  return function(options)
    options = refusal.options(options, known)
    return options, paging.limit(options.limit)
  end
end

---@generic T
---@param meaning T|false|nil of a cursor
---@return T
function paging.must(meaning)
  return meaning or refusal.raise("invalid", "'after' is not a cursor of this list")
end

---@param cursor? string
---@return integer?
function paging.integer(cursor)
  return cursor and paging.must(cursor:find "^%d+$" and math.tointeger(tonumber(cursor)))
end

---@param cursor string
---@return string bytes
function paging.bytes(cursor)
  return paging.must(#cursor % 2 == 0 and not cursor:find "%X" and text.unhex(cursor))
end

---Turns the results of a list's method into what its route returns.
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

-- All long work is in one line, so a turn of the loop has one slice, however many clients there are.
local line = Lock.new()

local function await_next_slice()
  local turn <close> = line:queue()
  turn:wait()
  timers.sleep(0)
end

---@return fun() breathe lets the loop turn if this task has had it for a while
function paging.breather()
  local since = clock.now()
  return function()
    if clock.now() - since < SLICE then return end
    await_next_slice()
    since = clock.now()
  end
end

---Visits every page of a list.
---@param fetch fun(options: table): table[]?, string?, string?
---@param options table
---@param visit fun(items: table[], breathe: fun()): any, string?, string? goes on if it gives true
---@return true?
---@return string? message
---@return string? code
function paging.walk(fetch, options, visit)
  options = check.merge(options, { limit = WALK_LIMIT })
  local breathe = paging.breather()
  while true do
    local items, cursor, code = fetch(options)
    if not items then return nil, cursor, code end
    local visited, message, cause = visit(items, breathe)
    if not visited then return nil, message, cause end
    if not cursor then return true end
    options.after = cursor
    breathe()
  end
end

return paging
