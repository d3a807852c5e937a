-- m3da.uplink: a device's outbox, its commands, and the carrier that ties them to its server.

local Backoff = require "m2m.loop.backoff"
local Delivery = require "m2m.m3da.delivery"
local Dispatcher = require "m2m.m3da.dispatcher"
local Future = require "m2m.loop.future"
local Outbox = require "m2m.store.outbox"
local Tree = require "m2m.tree"
local address = require "m2m.net.address"
local bodies = require "m2m.m3da.body"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.envelope"
local paths = require "m2m.tree.path"
local random = require "m2m.loop.random"
local resources = require "m2m.loop.resources"
local rounding = require "m2m.m3da.rounding"
local shortcuts = require "m2m.m3da.shortcuts"
local suite = require "m2m.m3da.security.suite"

---@class m2m.UplinkOptions: m2m.M3daLimits, m2m.Credentials
---@field server string
---@field id string
---@field server_id? string
---@field name? string
---@field durability? m2m.Durability
---@field timeout? number
---@field max_backoff? number
---@field poll? number
---@field compact? boolean
---@field shortcuts? string|table
---@field max_packet? integer
---@field sms? string
---@field senders? string[]

---@class m2m.Uplink
---@field settings m2m.DeviceEndOptions
---@field private outbox m2m.Outbox
---@field private room? integer for a payload, on a transport with packets
---@field private dispatcher m2m.Dispatcher
---@field private carrier? m2m.Carrier|m2m.SmsCarrier
---@field private pager? m2m.SmsCarrier takes SMS beside another carrier
---@field private progress m2m.Future resolved, and replaced, whenever records have left
---@field private closed? boolean
local Uplink = { __name = "m2m.m3da.uplink" }
Uplink.__index = Uplink

local WHERE = "m3da.uplink"
local MAX_RECORD = 4 << 20
local FIRST_BACKOFF = 0.25

local OPTIONS = check.merge(envelope.COMMON_OPTIONS, suite.OPTIONS, {
  server = check.string, id = envelope.DEVICE_ID, name = check.text, max_backoff = check.period,
  durability = check.one_of("full", "normal", "memory"), poll = check.period, compact = check.boolean,
  shortcuts = shortcuts.EXPECTED, sms = check.string,
})
local PUSH = {
  on_response = check.func,
  precision = check.expect("a number above 0, or such numbers by key", function(precision)
    for _, step in pairs(type(precision) == "table" and precision or { precision }) do
      if not check.period.test(step) then return false end
    end
    return true
  end),
}

---@param options m2m.UplinkOptions
---@return m2m.Address server
---@return m2m.Address? pager
local function check_addresses(options)
  local server = address.check(WHERE, "server", options.server, envelope.ADDRESSES)
  local pager = options.sms and address.check(WHERE, "sms", options.sms, { schemes = { "sms" }, port = 0 })
  if server.line and not server.line.to then check.misuse("%s: 'server' needs ?to=NUMBER", WHERE) end
  if server.line and (pager or options.registration_password) then
    check.misuse("%s: an uplink by SMS takes neither 'sms' nor 'registration_password'", WHERE)
  end
  return server, pager
end

---@private
---@param options m2m.UplinkOptions
---@param server m2m.Address
---@param maps table<integer, m2m.ShortcutMap>
---@param is_signed boolean
---@return m2m.DeviceEndOptions
function Uplink:make_settings(options, server, maps, is_signed)
  local caller = { protocol = "m3da", peer = address.format(server), authenticated = is_signed }
  local settings = {
    id = options.id, timeout = options.timeout or 60, limits = envelope.limits(options), maps = maps,
    poll = options.poll, is_signed = is_signed,
    on_payload = function(opened, sms_caller)
      return not self.closed and self.dispatcher:take(opened, sms_caller or caller)
    end,
  }
  self.room = server.scheme ~= "tcp" and envelope.room(options.max_packet, options.id, is_signed) or nil
  settings.delivery = Delivery.new(self.outbox, {
    epoch = random.bytes(8), backoff = Backoff.new(FIRST_BACKOFF, options.max_backoff or 60),
    compact = options.compact, map = select(2, next(maps)), room = self.room,
    on_progress = function()
      self.progress:resolve()
      self.progress = Future.new()
    end,
  })
  settings.keys =
    is_signed and require("m2m.m3da.security.device_keys").new(options, settings, self.outbox) or nil
  return settings
end

---@private
---@param options m2m.UplinkOptions
---@param server m2m.Address
---@param pager? m2m.Address
---@return any started
---@return string? message
---@return string? code
function Uplink:start(options, server, pager)
  local modem = server.line and server or pager
  if modem then
    local message, code
    self.pager, message, code = require("m2m.m3da.sms.carrier").open(modem, self.settings, options.senders)
    if not self.pager then return nil, message, code end
  end
  if server.line then
    self.carrier, self.pager = self.pager, nil
    self.carrier:start_sending()
    return true
  end
  local backoff = Backoff.new(FIRST_BACKOFF, options.max_backoff or 60)
  self.carrier = require("m2m.m3da.carrier").open(server, self.settings, backoff)
  if pager then function self.pager.on_wake() self.carrier:wake() end end
  return true
end

---@param tree m2m.Tree
---@param options m2m.UplinkOptions
---@return m2m.Uplink?
---@return string? message
---@return string? code
function Uplink.open(tree, options)
  check.argument(WHERE, "tree", tree, Tree.EXPECTED)
  options = check.options(WHERE, options, OPTIONS)
  check.argument(WHERE, "id", options.id, envelope.DEVICE_ID)
  local is_signed = suite.check(WHERE, options)
  local server, pager = check_addresses(options)
  local maps, message, code = shortcuts.load_all(WHERE, { options.shortcuts })
  local outbox, started
  if maps then
    outbox, message, code = Outbox.open(options.name or "default", options.durability or "normal")
  end
  if not outbox then return nil, message, code end
  local self = resources.add(setmetatable({ tree = tree, outbox = outbox, progress = Future.new() }, Uplink))
  local opening <close> = resources.unfinished(self)
  self.settings = self:make_settings(options, server, maps, is_signed)
  self.dispatcher = Dispatcher.new(tree, outbox, function(bytes, along)
    return self:store(bytes, along, self.room)
  end)
  started, message, code = self:start(options, server, pager)
  if not started then return nil, message, code end
  opening.resource = nil
  return self
end

---@private
---@param bytes string
---@param along? table[]
---@param limit? integer of its size
---@return true?
---@return string? message
---@return string? code
function Uplink:store(bytes, along, limit)
  limit = limit or MAX_RECORD
  if self.closed then return nil, "the uplink is closed", "closed" end
  if #bytes > limit then
    return nil, ("a record of %d bytes is over the limit of %d"):format(#bytes, limit), "too_large"
  end
  local stored, message, code = self.outbox:append(bytes, along)
  if stored and self.carrier then self.carrier:on_record() end
  return stored, message, code
end

---@param body table
---@param precision? number|table<string, number> one number is for every key but the timestamp
---@return table record
local function make_record(body, precision)
  local record = {}
  for key, value in pairs(body) do record[key] = value end
  if record.timestamps == nil and record.timestamp == nil then record.timestamp = clock.wall() end
  return precision and rounding.of_body(record, precision) or record
end

---@param path string
---@param body table<string, any>
---@param options? {precision?: number|table<string, number>, on_response?: m2m.ResponseHandler}
---@return true?
---@return string? message
---@return string? code
function Uplink:push(path, body, options)
  paths.check("uplink:push", path)
  check.argument("uplink:push", "body", body, check.table)
  options = check.options("uplink:push", options, PUSH)
  local record = make_record(body, options.precision)
  local ticket = options.on_response and self.dispatcher:draw_ticket()
  local bytes, problem = envelope.encode_message { path = path, ticket = ticket, body = record }
  problem = problem or bodies.find_problem(record)
  if problem then check.misuse("uplink:push: %s", problem) end
  local stored, message, code = self:store(bytes)
  if stored and ticket then self.dispatcher:await(ticket, options.on_response) end
  return stored, message, code
end

---@param path string
---@param options? m2m.ReportOptions
---@return m2m.Report
function Uplink:report(path, options)
  local Report = require "m2m.m3da.report"
  paths.check("uplink:report", path)
  options = check.options("uplink:report", options, check.merge(Report.OPTIONS, { precision = PUSH.precision }))
  local sending = { precision = options.precision }
  return Report.start(self.tree, path, options, function(at, body) return self:push(at, body, sending) end)
end

---Waits until the server has accepted all that is stored now.
---@param timeout? number
---@return true?
---@return string? message
---@return string? code "timeout", "closed", or "refused" if a record was set aside
function Uplink:flush(timeout)
  if timeout ~= nil then check.argument("uplink:flush", "timeout", timeout, check.seconds) end
  local outbox, deadline = self.outbox, timeout and clock.now() + timeout
  local last, set_aside = outbox.last, outbox.set_aside_count
  while outbox.first <= last do
    if self.closed then return nil, "the uplink is closed", "closed" end
    if select(3, self.progress:wait(deadline and deadline - clock.now())) == "timeout" then
      return nil, "timed out: " .. (self:stats().last_error or "the server has not replied"), "timeout"
    end
  end
  if outbox.set_aside_count == set_aside then return true end
  return nil, "a record was refused or does not fit, and is set aside", "refused"
end

---@return {connected: boolean, queued: integer, accepted: integer, set_aside: integer,
---  last_error: string?}
function Uplink:stats()
  local delivery = self.settings.delivery
  return {
    connected = self.carrier:is_connected(), queued = self.outbox:count(), accepted = delivery.accepted,
    set_aside = self.outbox.set_aside_count, last_error = self.carrier.problem or delivery.last_problem,
  }
end

---What has not been accepted stays in the outbox.
function Uplink:close()
  if not resources.remove(self) then return end
  self.closed = true
  if self.carrier then self.carrier:close() end
  if self.pager then self.pager:close() end
  self.outbox:close()
  self.progress:resolve()
end

Uplink.__close = Uplink.close
check.methods(Uplink, "uplink", "push flush stats close")

return Uplink
