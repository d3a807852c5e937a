-- A program's place on the bus, which it keeps while the broker comes and goes, and through a reload.

local Alarm = require "m2m.loop.alarm"
local Backoff = require "m2m.loop.backoff"
local Future = require "m2m.loop.future"
local Link = require "m2m.net.link"
local Session = require "m2m.mmp.client.session"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local packet = require "m2m.mmp.wire.packet"
local resources = require "m2m.loop.resources"
local task = require "m2m.loop.task"

---@class m2m.Membership: m2m.LinkHandler, m2m.MmpListener
---@field endpoints m2m.Endpoints
---@field rejoined m2m.Future resolved, and replaced, each time that the broker accepts us or we close
---@field session? m2m.MmpSession
---@field problem? string why we are not connected
---@field last_id integer
---@field private init string
---@field private version 1|2
---@field private link m2m.Link
---@field private alarm m2m.Alarm
---@field private opened_at number of the session
---@field private accepted m2m.Future resolved while the broker has accepted us
---@field private first_attempt? m2m.Future until `open` has returned
---@field private closed? boolean
local Membership = {}
Membership.__index = Membership

local FIRST_ATTEMPT_WAIT, TIME_TO_ACCEPT = 2, 10
local FIRST_BACKOFF, MAX_BACKOFF = 0.1, 5
local MAX_BACKLOG = 16 << 20 -- well within an agent's default heap

---Waits briefly for the first attempt, so that the program can be reached once this returns.
---@param broker m2m.Address
---@param init string the INIT packet
---@param version 1|2
---@param endpoints m2m.Endpoints
---@return m2m.Membership?
---@return string? message
---@return string? code "auth" or "key_exists"; a broker that is down is no failure
function Membership.open(broker, init, version, endpoints)
  local self = setmetatable({
    init = init, version = version, endpoints = endpoints, last_id = 0,
    accepted = Future.new(), first_attempt = Future.new(), rejoined = Future.new(),
  }, Membership)
  self.alarm = Alarm.new(function() self:keep_alive() end)
  self.link = Link.new(broker, self, Backoff.new(FIRST_BACKOFF, MAX_BACKOFF), TIME_TO_ACCEPT)
  self.link:start()
  local joining <close> = resources.unfinished(self)
  local refusal, code = self.first_attempt:wait(FIRST_ATTEMPT_WAIT)
  self.first_attempt = nil
  if refusal then return nil, ("cannot join %s: %s"):format(self.link.address, refusal), code end
  joining.resource = nil
  loop.at(0, function() self:release_held() end)
  return self
end

function Membership:on_connect()
  self.opened_at = clock.now()
  self.session = Session.new(self.link.stream, self, self.init, self.opened_at, self.version)
  self.link.stream.max_backlog = MAX_BACKLOG
  self:keep_alive()
end

---@private
function Membership:keep_alive()
  local session, now = self.session, clock.now()
  if not session then return end
  local next_time = session.wire:keep_alive(now)
  if not session.accepted then
    next_time = now < self.opened_at + TIME_TO_ACCEPT and self.opened_at + TIME_TO_ACCEPT or nil
  end
  if next_time then self.alarm:set(next_time) else self.link:drop "the broker is silent" end
end

---@param bytes string
function Membership:on_data(bytes)
  self.session:receive(bytes, clock.now())
end

function Membership:on_accept()
  if self.problem then log.info("mmp: joined %s", self.link.address) end
  self.problem = nil
  self.link.backoff:reset()
  self.accepted:resolve(true)
  self.rejoined:resolve()
  self.rejoined = Future.new()
  if self.first_attempt then
    -- Messages must wait until the script has had the chance to set its handlers.
    self.session.held = true
    self.first_attempt:resolve()
  end
end

---@private
function Membership:release_held()
  if self.session and self.session.held then
    self.session.held = false
    self:on_data ""
  end
end

---@param message string
---@param code string
function Membership:on_refusal(message, code)
  if self.first_attempt and code ~= "closed" then
    self.session.held = true
    return self.first_attempt:resolve(message, code)
  end
  self.link:drop(message)
end

---@param message string
function Membership:on_down(message)
  local session = self.session
  self.session = nil
  self.alarm:set(nil)
  if self.accepted.results then self.accepted = Future.new() end
  if session then session:abandon(message, "disconnected") end
  if self.first_attempt and self.first_attempt.results then return end
  if self.first_attempt then self.first_attempt:resolve() end
  if message ~= self.problem then log.limited("mmp: %s; will try again", message) end
  self.problem = message
end

---@param self m2m.Membership
---@param session m2m.MmpSession an answer belongs to the connection that the SEND came on
---@param id string
---@param ... any the sender and the message
local function handle(self, session, id, ...)
  local outcome = self.endpoints:call(...)
  if self.session == session then session:answer(id, outcome, clock.now()) end
end

---@param id string
---@param priority string
---@param host string
---@param name string
---@param ... string
function Membership:on_send(id, priority, host, name, ...)
  task.start("mmp", handle, self, self.session, id, { priority = priority, host = host, name = name }, ...)
end

---@param deadline number
---@return m2m.MmpSession?
---@return string? message
---@return string? code
function Membership:await_session(deadline)
  while not self.closed and not (self.session and self.session.accepted) do
    if select(3, self.accepted:wait(deadline - clock.now())) == "timeout" or clock.now() > deadline then
      return nil, "timed out: " .. (self.problem or "the broker has not accepted us"), "timeout"
    end
  end
  if self.closed then return nil, "the client is closed", "closed" end
  return self.session
end

function Membership:close()
  local session = self.session
  self.closed, self.session = true, nil
  if session then
    session.wire:send(packet.build(packet.TYPE.CONTERM, packet.CONTERM.CLEAN), clock.now())
    session:abandon("the client is closed", "closed")
  end
  self.link:close()
  self.alarm:set(nil)
  self.accepted:resolve()
  self.rejoined:resolve()
end

return Membership
