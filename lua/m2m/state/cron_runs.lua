-- m2m.cron with options. For `catch_up`, it stores when each job last ran: one write a run, and none between.

local check = require "m2m.base.check"
local cron = require "m2m.loop.cron"
local log = require "m2m.base.log"

local OPTIONS = { catch_up = check.boolean }
local KEY = "cron %d %s"

-- A clock that shows less than 2025 has not been set.
local EARLIEST = 1735689600

---@class m2m.StoredRuns: m2m.CronHistory
---@field private key string among the leaves that persist, though it is no path
---@field private keys table<string, true?> those that its script's jobs have
local Runs = {}
Runs.__index = Runs

---@type table<table, table<string, true?>> by owner
local keys_in_use = setmetatable({}, { __mode = "k" })

---A job is known by its line, and by its place among the script's jobs with that line.
---@param line string
---@param owner? m2m.Owner
---@return m2m.StoredRuns
local function open(line, owner)
  local keys, place = keys_in_use[owner or Runs] or {}, 1
  while keys[KEY:format(place, line)] do place = place + 1 end
  local key = KEY:format(place, line)
  local last, problem = require("m2m.state.leaves").read(key)
  if problem then check.misuse("m2m.cron: 'catch_up' needs the state directory: %s", problem) end
  keys_in_use[owner or Runs], keys[key] = keys, true
  return setmetatable({ key = key, keys = keys, last = math.type(last) == "integer" and last or nil }, Runs)
end

---@param time integer
function Runs:record(time)
  if time < EARLIEST then return end
  self.last = time
  local done, message = require("m2m.state.leaves").write(self.key, time, true)
  if not done then log.limited("cannot store when a cron job ran: %s", message) end
end

function Runs:close()
  self.keys[self.key] = nil
end

---@param line string
---@param fn fun()
---@param options {catch_up: boolean?}
---@param owner? m2m.Owner
---@return m2m.CronJob
return function(line, fn, options, owner)
  if not check.options("m2m.cron", options, OPTIONS).catch_up then return cron.start(line, fn, owner) end
  return cron.start(line, fn, owner, function() return open(line, owner) end)
end
