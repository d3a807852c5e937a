-- m3da.uplink: a device's outbox, tied to its server by a connection that keeps coming back.

local Alarm = require "m2m.loop.alarm"
local Backoff = require "m2m.loop.backoff"
local Delivery = require "m2m.m3da.delivery"
local Future = require "m2m.loop.future"
local Link = require "m2m.net.link"
local Outbox = require "m2m.store.outbox"
local Session = require "m2m.m3da.device_session"
local Tree = require "m2m.tree"
local address = require "m2m.net.address"
local bodies = require "m2m.m3da.body"
local check = require "m2m.check"
local clock = require "m2m.loop.clock"
local commands = require "m2m.m3da.commands"
local envelope = require "m2m.m3da.envelope"
local jobs = require "m2m.loop.jobs"
local log = require "m2m.log"
local paths = require "m2m.tree.path"
local random = require "m2m.loop.random"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"

---@class m2m.UplinkOptions: m2m.M3daLimits
---@field server string
---@field id string
---@field name? string
---@field durability? m2m.Durability
---@field timeout? number
---@field max_backoff? number

---@class m2m.Uplink: m2m.LinkOwner
---@field private tree m2m.Tree
---@field private outbox m2m.Outbox
---@field private delivery m2m.Delivery
---@field private link m2m.Link
---@field private settings m2m.DeviceSessionOptions
---@field private caller m2m.Caller
---@field private alarm m2m.Alarm
---@field private progress m2m.Future resolved, and replaced, whenever records may have left
---@field private running integer commands that have not returned
---@field private session? m2m.DeviceSession
---@field private decoder? m2m.BysantDecoder
---@field private link_problem? string nil unless the last connection or attempt ended badly
---@field private pump_queued? boolean
---@field private closed? boolean
local Uplink = { __name = "m2m.m3da.uplink" }
Uplink.__index = Uplink

local MAX_RECORD, MAX_RESPONSE_TEXT = 4 << 20, 1024
local MAX_RUNNING = 4096
local FIRST_BACKOFF = 0.25
local MAX_BACKLOG = 8 << 20

local OPTIONS = {
  server = check.string, id = envelope.DEVICE_ID, name = check.text, timeout = check.period,
  durability = check.one_of("full", "normal", "memory"), max_backoff = check.period,
}
for name, expectation in pairs(envelope.LIMIT_OPTIONS) do OPTIONS[name] = expectation end

---@param tree m2m.Tree
---@param options m2m.UplinkOptions
---@return m2m.Uplink?
---@return string? message
---@return string? code
function Uplink.open(tree, options)
  check.argument("m3da.uplink", "tree", tree, Tree.EXPECTED)
  options = check.options("m3da.uplink", options, OPTIONS)
  check.argument("m3da.uplink", "id", options.id, envelope.DEVICE_ID)
  local server = address.check("m3da.uplink", "server", options.server, envelope.ADDRESSES)
  local outbox, message, code = Outbox.open(options.name or "default", options.durability or "normal")
  if not outbox then return nil, message, code end
  local timeout, max_backoff = options.timeout or 60, options.max_backoff or 60
  local self = setmetatable({ tree = tree, outbox = outbox, progress = Future.new(), running = 0 }, Uplink)
  self.delivery = Delivery.new(outbox, random.bytes(8), Backoff.new(FIRST_BACKOFF, max_backoff))
  self.link = Link.new(server, self, Backoff.new(FIRST_BACKOFF, max_backoff), timeout)
  self.caller = { protocol = "m3da", peer = self.link.address, authenticated = false }
  self.alarm = Alarm.new(function() self:pump() end)
  self.settings = {
    id = options.id, timeout = timeout, limits = envelope.limits(options), delivery = self.delivery,
    on_message = function(received) task.start("m3da", self.obey, self, received) end,
  }
  self.link:start()
  return resources.add(self)
end

---Sends all that the session has to send.
---@private
function Uplink:pump()
  self.pump_queued = false
  while self.session do
    local bytes, hang_up = self.session:poll(clock.now())
    if hang_up then return self.link:drop(hang_up) end
    if not bytes then return self.alarm:set(self.session:deadline()) end
    self.link.stream:write(bytes)
  end
end

---Whatever else is stored in this turn of the loop leaves in the same batch.
---@private
---@param bytes string
---@return true?
---@return string? message
---@return string? code
function Uplink:store(bytes)
  if self.closed then return nil, "the uplink is closed", "closed" end
  local stored, message, code = self.outbox:append(bytes)
  if stored and not self.pump_queued then
    self.pump_queued = true
    jobs.defer(self.pump, self)
    if not self.session and not self.link_problem then self.link:hurry() end
  end
  return stored, message, code
end

---Runs as a task. Its Response leaves through the outbox, so no reply waits for a handler.
---@private
---@param message m2m.Message
function Uplink:obey(message)
  local result, problem = nil, "too many commands are running"
  if self.running < MAX_RUNNING then
    self.running = self.running + 1
    result, problem = task.try("m3da", commands.apply, self.tree, message, self.caller)
    self.running = self.running - 1
  end
  if result == nil then log.limited("m3da: the server's '%s' failed: %s", message.path, problem) end
  if message.ticket == 0 then return end
  local text = result == nil and problem or type(result) == "string" and result or nil
  local stored, cause = self:store(envelope.encode_response {
    ticket = message.ticket, status = result == nil and -1 or 0,
    data = text and text:sub(1, result == nil and MAX_RESPONSE_TEXT or MAX_RECORD),
  })
  if not stored then log.limited("m3da: cannot store a Response: %s", cause) end
end

function Uplink:on_connect()
  self.session, self.decoder = Session.new(self.settings), envelope.decoder(self.settings.limits)
  self.link.stream.max_backlog = MAX_BACKLOG
  self:pump()
end

---@private
---@return string? problem
function Uplink:read_envelopes()
  while self.session do
    local object, problem = self.decoder:next()
    local opened
    if object then opened, problem = envelope.unwrap(object) end
    if not opened then return problem end
    self.session:receive(opened, clock.now())
  end
end

---@param bytes string
function Uplink:on_data(bytes)
  local steps = self.delivery.steps
  self.decoder:feed(bytes)
  local problem = self:read_envelopes()
  if self.closed then return end
  if self.link_problem and self.session.answered then
    log.info("m3da: reached %s", self.link.address)
    self.link_problem = nil
  end
  if self.delivery.steps > steps then self.link.backoff:reset() end
  self.progress:resolve()
  self.progress = Future.new()
  if not problem then return self:pump() end
  self.session.answered = false
  self.link:drop("it sent bad bytes: " .. problem)
end

---@param message string
function Uplink:on_down(message)
  local parted_well = self.session and self.session.answered
  self.session, self.decoder = nil, nil
  self.alarm:set(nil)
  if parted_well then
    if self.delivery:has_records() then self.link:hurry() end
  elseif message ~= self.link_problem then
    log.limited("m3da: %s; will try again", message)
    self.link_problem = message
  end
end

---@param path string
---@param body table<string, any>
---@param options? table
---@return true?
---@return string? message
---@return string? code
function Uplink:push(path, body, options)
  paths.check("uplink:push", path)
  check.argument("uplink:push", "body", body, check.table)
  check.options("uplink:push", options, {})
  local record = {}
  for key, value in pairs(body) do record[key] = value end
  if record.timestamps == nil and record.timestamp == nil then record.timestamp = clock.wall() end
  local bytes, problem = envelope.encode_message { path = path, body = record }
  problem = problem or bodies.find_problem(record)
  if problem then check.misuse("uplink:push: %s", problem) end
  if #bytes > MAX_RECORD then
    return nil, ("a record of %d bytes is over the limit of %d"):format(#bytes, MAX_RECORD), "too_large"
  end
  return self:store(bytes)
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
  return nil, "the server refused a record, which is set aside", "refused"
end

---@return {connected: boolean, queued: integer, accepted: integer, set_aside: integer,
---  last_error: string?}
function Uplink:stats()
  return {
    connected = self.session ~= nil, queued = self.outbox:count(), accepted = self.delivery.accepted,
    set_aside = self.outbox.set_aside_count,
    last_error = self.link_problem or self.delivery.last_problem,
  }
end

---What has not been accepted stays in the outbox.
function Uplink:close()
  if not resources.remove(self) then return end
  self.closed, self.session = true, nil
  self.link:close()
  self.alarm:set(nil)
  self.outbox:close()
  self.progress:resolve()
end

Uplink.__close = Uplink.close
check.methods(Uplink, "uplink", "push flush stats close")

return Uplink
