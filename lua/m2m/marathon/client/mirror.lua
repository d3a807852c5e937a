-- marathon.mirror: a remote device as a branch of the tree.

local Alarm = require "m2m.loop.alarm"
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
local types = require "m2m.tree.types"
local values = require "m2m.marathon.wire.values"

---@class m2m.MirrorOptions
---@field path string
---@field exchange string|table<integer, string|m2m.ExchangeRow> a CSV file, or names by index
---@field period? number
---@field stale_after? number
---@field writable? m2m.Writable

---@class m2m.Mirror
---@field private tree m2m.Tree
---@field private client m2m.MarathonClient
---@field private path string
---@field private rows table<integer, m2m.ExchangeRow>
---@field private leaves table<integer, m2m.Leaf>
---@field private groups integer[][]
---@field private flag m2m.Leaf whether its values are stale
---@field private caller m2m.Caller
---@field private stale_after number
---@field private fresh_until number
---@field private alarm m2m.Alarm
---@field private warned? boolean
---@field private closed? boolean
---@field private task m2m.Task
local Mirror = { __name = "m2m.marathon.mirror" }
Mirror.__index = Mirror

local WHERE = "marathon.mirror"
local FLAG = "stale"

local OPTIONS = {
  path = check.string, period = check.period, stale_after = check.period, writable = rights.WRITABLE,
  exchange = check.expect("the path of a CSV file, or names by index", function(exchange)
    return type(exchange) == "string" or type(exchange) == "table" and next(exchange)
  end),
}

---@private
---@param stale boolean
function Mirror:set_flag(stale)
  self.tree:publish(self.flag, stale, types.named.bool, self.caller)
end

---@private
---@param reason string
function Mirror:withdraw(reason)
  for _, leaf in pairs(self.leaves) do
    self.tree:withdraw(leaf, ("%s is stale: %s"):format(leaf.path, reason), "stale")
  end
  self:set_flag(true)
end

---@private
---@param reason string
function Mirror:go_stale(reason)
  if not self.warned then log.limited("marathon: %s is stale: %s", self.path, reason) end
  self.warned = true
  self:withdraw(reason)
end

---@private
function Mirror:check_freshness()
  if clock.now() < self.fresh_until then return self.alarm:set(self.fresh_until) end
  self:go_stale("no answer from " .. self.client.address)
end

---@private
---@param index integer
---@param reading m2m.MarathonReading
function Mirror:take(index, reading)
  local leaf = self.leaves[index]
  if self.closed then return end
  if reading.code then
    local message = ("%s: index %d: %s"):format(leaf.path, index, values.explain(reading.code))
    if not (leaf.absence and leaf.absence.message == message) then log.limited("marathon: %s", message) end
    return self.tree:withdraw(leaf, message, "no_value")
  end
  if leaf.type and leaf.type ~= reading.type then
    log.limited("marathon: %s: the device gives %s, not %s", leaf.path, reading.type.name, leaf.type.name)
  end
  local value = self.rows[index].escape and values.unescape(reading.value) or reading.value
  self.tree:publish(leaf, value, reading.type, self.caller)
end

---Each answer is taken as it comes, so that it cannot undo a write that was made after it.
---@private
function Mirror:poll()
  local function take(index, reading) self:take(index, reading) end
  for _, group in ipairs(self.groups) do
    local done, message = self.client:read_group(group, take)
    -- A watcher may have closed us.
    if self.closed then return end
    if not done then return self:go_stale(message) end
    self.fresh_until = clock.now() + self.stale_after
    self.alarm:set(self.fresh_until)
  end
  if self.warned then log.info("marathon: %s is fresh again", self.path) end
  self.warned = false
  self:set_flag(false)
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

---@param of_row? m2m.Writable
---@param of_mirror? m2m.Writable
---@return m2m.Writable? writable the stricter of those that are given
local function stricter(of_row, of_mirror)
  if of_row == false or of_mirror == false then return false end
  if of_mirror == "authenticated" then return of_mirror end
  return of_row or of_mirror
end

---@private
---@param row m2m.ExchangeRow
---@param writable? m2m.Writable
---@return m2m.Leaf
function Mirror:define(row, writable)
  local function write(value)
    if self.closed then return nil, "the mirror is closed", "closed" end
    if self.warned then return nil, ("%s is stale, so nothing was sent"):format(self.path), "stale" end
    local done, message, code = self.client:write {
      [row.index] = row.escape and values.escape(value) or value,
    }
    if done and self.closed then
      return nil, "the device took it, but the mirror has been closed", "closed"
    end
    return done, message, code
  end
  return self.tree:define_remote(WHERE, paths.join(self.path, row.name), {
    type = row.type, min = row.min, max = row.max, unit = row.unit, doc = row.doc, set = write,
    writable = stricter(row.writable, writable),
  })
end

---@param rows m2m.ExchangeRow[]
---@param path string
---@return string? problem with the paths that they would get
local function find_clash(rows, path)
  for _, row in ipairs(rows) do
    if paths.below(FLAG, row.name) then
      return ("index %d: the name '%s' is the mirror's own"):format(row.index, FLAG)
    elseif not paths.is_valid(paths.join(path, row.name)) then
      return ("index %d: '%s' cannot stand under '%s'"):format(row.index, row.name, path)
    end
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
  message = find_clash(rows, path)
  if message then return nil, message, "malformed" end
  local self, indexes = setmetatable({
    tree = tree, client = client, path = path, rows = {}, leaves = {},
    caller = { protocol = "marathon", peer = client.address, authenticated = false },
    -- Long enough for one request to be lost and sent again.
    stale_after = options.stale_after or 2 * period + client.requester.timing.timeout,
  }, Mirror), {}
  for i, row in ipairs(rows) do
    indexes[i], self.rows[row.index] = row.index, row
    self.leaves[row.index] = self:define(row, options.writable)
  end
  self.flag = tree:define_remote(WHERE, paths.join(path, FLAG), {
    value = true, doc = "Whether the device has gone silent",
  })
  self.groups, self.alarm = frame.groups(indexes), Alarm.new(function() self:check_freshness() end)
  self:withdraw "it has not been read yet"
  self.task = spawn(self.keep_polling, self, period)
  return resources.add(self)
end

---The branch stays, and is stale. The client stays open.
function Mirror:close()
  if not resources.remove(self) then return end
  self.closed = true
  self.task:cancel()
  self.alarm:set(nil)
  self:withdraw "the mirror is closed"
end

Mirror.__close = Mirror.close
check.methods(Mirror, "mirror", "close")

return Mirror
