-- marathon.mirror: a remote device as a branch of the tree.

local Alarm = require "m2m.loop.alarm"
local Branch = require "m2m.tree.mirror"
local Client = require "m2m.marathon.client"
local Future = require "m2m.loop.future"
local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local exchange_list = require "m2m.marathon.exchange.list"
local frame = require "m2m.marathon.wire.frame"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local random = require "m2m.loop.random"
local resources = require "m2m.loop.resources"
local rights = require "m2m.tree.rights"
local spawn = require "m2m.loop.spawn"
local values = require "m2m.marathon.wire.values"

---@class m2m.MirrorOptions
---@field path string
---@field exchange string|table<integer, string|m2m.ExchangeRow> a CSV file, or names by index
---@field period? number
---@field stale_after? number
---@field writable? m2m.Writable

---@class m2m.Mirror
---@field private branch m2m.MirrorBranch
---@field private client m2m.MarathonClient
---@field private rows table<integer, m2m.ExchangeRow>
---@field private leaves table<integer, m2m.Leaf>
---@field private groups integer[][]
---@field private stale_after number
---@field private fresh_until number
---@field private alarm m2m.Alarm
---@field private task m2m.Task
local Mirror = { __name = "m2m.marathon.mirror" }
Mirror.__index = Mirror

local WHERE = "marathon.mirror"

local OPTIONS = {
  path = check.string, period = check.period, stale_after = check.period, writable = rights.WRITABLE,
  exchange = check.expect("the path of a CSV file, or names by index", function(exchange)
    return type(exchange) == "string" or type(exchange) == "table" and next(exchange)
  end),
}

---@private
function Mirror:check_freshness()
  if clock.now() < self.fresh_until then return self.alarm:set(self.fresh_until) end
  self.branch:go_stale("no answer from " .. self.client.address)
end

---@private
---@param index integer
---@param reading m2m.MarathonReading
function Mirror:take(index, reading)
  local leaf = self.leaves[index]
  if reading.code then
    local message = ("%s: index %d: %s"):format(leaf.path, index, values.explain(reading.code))
    return self.branch:withdraw(leaf, message, "no_value")
  end
  if leaf.type and leaf.type ~= reading.type then
    log.limited("marathon: %s: the device gives %s, not %s", leaf.path, reading.type.name, leaf.type.name)
  end
  local value = self.rows[index].escape and values.unescape(reading.value) or reading.value
  self.branch:publish(leaf, value, reading.type)
end

---Each answer is taken as it comes, so that it cannot undo a write that was made after it.
---@private
function Mirror:poll()
  local function take(index, reading)
    self.branch:note_answer() -- so that a watcher of this value may write
    self:take(index, reading)
  end
  for _, group in ipairs(self.groups) do
    local done, message = self.client:read_group(group, take)
    -- A watcher may have closed us.
    if self.branch.is_closed then return end
    if not done then return self.branch:go_stale(message) end
    self.fresh_until = clock.now() + self.stale_after
    self.alarm:set(self.fresh_until)
  end
  self.branch:set_flag(false)
end

---After the first poll it keeps to a phase of its own, so that many mirrors spread their load.
---@private
---@param period number
function Mirror:keep_polling(period)
  local origin = clock.now() - period * random.below(1024) / 1024
  Future.new():wait(0)
  while true do
    self:poll()
    Future.new():wait(period - (clock.now() - origin) % period)
  end
end

---@param tree m2m.Tree
---@param client m2m.MarathonClient
---@param options m2m.MirrorOptions
---@return m2m.Mirror?
---@return string? message
---@return string? code
function Mirror.open(tree, client, options)
  check.argument(WHERE, "tree", tree, Tree.EXPECTED)
  check.argument(WHERE, "client", client, Client.EXPECTED)
  options = check.options(WHERE, options, OPTIONS)
  local path, period = paths.check(WHERE, options.path), options.period or 1
  local exchange = check.argument(WHERE, "exchange", options.exchange, OPTIONS.exchange)
  local rows, message, code = exchange_list.from(WHERE, exchange)
  if not rows then return nil, message, code end
  for _, row in ipairs(rows) do
    local clash = Branch.find_clash(path, row.name)
    if clash then return nil, ("index %d: %s"):format(row.index, clash), "malformed" end
  end
  local row_of = {}
  local branch = Branch.new(tree, "marathon", client.address, options, function(value, leaf)
    local row = row_of[leaf]
    return client:write { [row.index] = row.escape and values.escape(value) or value }
  end)
  local self, indexes = setmetatable({
    branch = branch, client = client, rows = {}, leaves = {},
    -- Long enough for one request to be lost and sent again.
    stale_after = options.stale_after or 2 * period + client.requester.timing.timeout,
  }, Mirror), {}
  for i, row in ipairs(rows) do
    local leaf = branch:define(row.name, row, row.type, row.writable)
    indexes[i], self.rows[row.index], self.leaves[row.index], row_of[leaf] = row.index, row, leaf, row
  end
  self.groups, self.alarm = frame.groups(indexes), Alarm.new(function() self:check_freshness() end)
  self.branch:start()
  self.task = spawn(self.keep_polling, self, period)
  return resources.add(self)
end

---The branch stays, and is stale. The client stays open.
function Mirror:close()
  if not resources.remove(self) then return end
  self.task:cancel()
  self.alarm:set(nil)
  self.branch:close()
end

Mirror.__close = Mirror.close
check.methods(Mirror, "mirror", "close")

return Mirror
