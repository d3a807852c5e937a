-- What the service's lists share: their options, their cursors, and making way for devices.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local limits = require "m2m.fleet.limits"
local refusal = require "m2m.fleet.refusal"
local text = require "m2m.base.text"
local timers = require "m2m.loop.timers"

local paging = { LIMIT = check.integer(1, limits.PAGE), ID = check.integer(0, math.maxinteger) }

local DEFAULT_LIMIT = 100
local SLICE = 0.002 -- seconds

---@param own? table<string, m2m.Expectation> besides `after` and `limit`
---@return fun(options: any): table, integer read gives the options and the limit
function paging.options(own)
  local known = check.merge(own or {}, { after = check.string, limit = paging.LIMIT })
  return function(options)
    options = refusal.options(options, known)
    return options, math.tointeger(options.limit or DEFAULT_LIMIT)
  end
end

---@generic T
---@param meaning T? of a cursor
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

---@return fun() breathe lets the loop turn if this task has had it for a while
function paging.breather()
  local since = clock.now()
  return function()
    if clock.now() - since < SLICE then return end
    timers.sleep(0)
    since = clock.now()
  end
end

return paging
