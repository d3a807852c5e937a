-- M3DA's uplink driver: its options, its keys, and the connection or the modem that reaches its server.

local Backoff = require "m2m.loop.backoff"
local Delivery = require "m2m.m3da.device.delivery"
local address = require "m2m.net.address"
local check = require "m2m.base.check"
local envelope = require "m2m.m3da.wire.envelope"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local suite = require "m2m.m3da.security.suite"

---@class m2m.M3daUplinkOptions: m2m.UplinkOptions, m2m.M3daLimitOptions, m2m.Credentials
---@field server string
---@field server_id? string
---@field timeout? number
---@field max_backoff? number
---@field poll? number
---@field keepalive? number|false
---@field compact? boolean
---@field shortcuts? string|table
---@field max_packet? integer
---@field sms? string
---@field senders? string[]

---@class m2m.M3daDriverSettings: m2m.DriverSettings
---@field options m2m.M3daUplinkOptions
---@field server m2m.Address
---@field modem? m2m.Address the server's, or one that takes SMS beside a connection
---@field maps table<integer, m2m.ShortcutMap>

---@class m2m.M3daSession: m2m.UplinkSession
---@field package delivery m2m.Delivery
---@field package carrier m2m.Carrier|m2m.SmsCarrier
---@field package pager? m2m.SmsCarrier takes SMS beside a connection
---@field package is_one_way? boolean
local Session = {}
Session.__index = Session

local WHERE = "m3da.uplink"
local FIRST_BACKOFF, DEFAULT_MAX_BACKOFF = 0.25, 60
local DEFAULT_TIMEOUT, DEFAULT_KEEPALIVE = 60, 600

local driver = {
  name = "m3da",
  options = check.merge(envelope.COMMON_OPTIONS, suite.OPTIONS, {
    server = check.string, max_backoff = check.period, poll = check.period, compact = check.boolean,
    shortcuts = shortcuts.EXPECTED, sms = check.string,
    keepalive = check.expect("a number of seconds above 0, or false", function(value)
      return value == false or check.period.test(value)
    end),
  }),
}

---@param options m2m.M3daUplinkOptions
---@param server m2m.Address
---@return m2m.Address?
local function find_modem(options, server)
  local pager = options.sms and address.check(WHERE, "sms", options.sms, { schemes = { "sms" }, port = 0 })
  if not server.line then return pager end
  if not server.line.to then check.misuse("%s: 'server' needs ?to=NUMBER", WHERE) end
  if pager or options.registration_password then
    check.misuse("%s: an uplink by SMS takes neither 'sms' nor 'registration_password'", WHERE)
  end
  return server
end

---@param options m2m.M3daUplinkOptions
---@return m2m.M3daDriverSettings?
---@return string? message
---@return string? code
function driver.configure(options)
  local is_signed = suite.check(WHERE, options)
  local server = address.check(WHERE, "server", options.server, envelope.ADDRESSES)
  local modem = find_modem(options, server)
  local maps, message, code = shortcuts.load_all(WHERE, { options.shortcuts })
  if not maps then return nil, message, code end
  local room = envelope.room(options.max_packet, options.id, is_signed)
  return {
    options = options, server = server, modem = modem, maps = maps, is_authenticated = is_signed,
    max_record = envelope.has_packets(server) and room or nil,
  }
end

---@param options m2m.M3daUplinkOptions
---@return m2m.Backoff
local function new_backoff(options)
  return Backoff.new(FIRST_BACKOFF, options.max_backoff or DEFAULT_MAX_BACKOFF)
end

---@param settings m2m.M3daDriverSettings
---@param source m2m.UplinkSource
---@return m2m.DeviceEndOptions options that outlive any one connection
local function stack_options(settings, source)
  local options, is_signed = settings.options, settings.is_authenticated
  local caller = { protocol = "m3da", peer = address.format(settings.server), authenticated = is_signed }
  ---@type m2m.DeviceEndOptions
  local stack = {
    id = options.id, timeout = options.timeout or DEFAULT_TIMEOUT, limits = envelope.limits(options),
    maps = settings.maps, poll = options.poll, is_signed = is_signed,
    keepalive = options.keepalive ~= false and (options.keepalive or DEFAULT_KEEPALIVE) or nil,
    on_payload = function(opened, by_sms) return source:receive(opened, by_sms or caller) end,
    delivery = Delivery.new(source, {
      backoff = new_backoff(options), compact = options.compact, map = select(2, next(settings.maps)),
      room = settings.max_record, is_one_way = settings.server.line ~= nil,
    }),
  }
  if is_signed then
    stack.keys = require("m2m.m3da.security.device_keys").new(options, stack, source:secrets())
  end
  return stack
end

---@param settings m2m.M3daDriverSettings
---@param source m2m.UplinkSource
---@return m2m.M3daSession?
---@return string? message
---@return string? code
function driver.open(settings, source)
  local stack, options = stack_options(settings, source), settings.options
  local sms, message, code
  if settings.modem then
    sms, message, code = require("m2m.m3da.sms.device").open(settings.modem, stack, options.senders)
    if not sms then return nil, message, code end
  end
  if sms and settings.server.line then
    sms:start_sending()
    return (setmetatable({ delivery = stack.delivery, carrier = sms, is_one_way = true }, Session))
  end
  local carrier = require("m2m.m3da.device.connection").open(settings.server, stack, new_backoff(options))
  if sms then function sms.on_wake() carrier:wake() end end
  return (setmetatable({ delivery = stack.delivery, carrier = carrier, pager = sms }, Session))
end

function Session:on_due()
  self.carrier:on_record()
end

function Session:connect_now()
  self.delivery.not_before = 0
  self.carrier:wake()
end

---@return m2m.SessionStatus
function Session:status()
  local delivery = self.delivery
  return {
    is_connected = self.carrier:is_connected(), has_reached = delivery.has_reached == true,
    is_one_way = self.is_one_way, problem = self.carrier.problem or delivery.last_problem,
    max_reply = delivery.server_size,
  }
end

function Session:close()
  self.carrier:close()
  if self.pager then self.pager:close() end
end

return driver
