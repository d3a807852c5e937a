-- Sends and receives SMS through a modem on a serial line. The modem is set up again after any
-- error, any sign of a restart, and every few minutes, since a restart can also be silent.

local Backoff = require "m2m.loop.backoff"
local Commands = require "m2m.net.modem.commands"
local Dialogue = require "m2m.net.modem.dialogue"
local Future = require "m2m.loop.future"
local Link = require "m2m.net.link"
local Lock = require "m2m.loop.lock"
local Parts = require "m2m.net.modem.parts"
local Queue = require "m2m.base.queue"
local clock = require "m2m.loop.clock"
local line_settings = require "m2m.net.transports.serial.settings"
local log = require "m2m.base.log"
local pdu = require "m2m.net.modem.pdu"
local random = require "m2m.loop.random"
local setup = require "m2m.net.modem.setup"
local spawn = require "m2m.loop.spawn"

---@class m2m.Modem: m2m.LinkHandler
---@field address string
---@field is_ready? boolean
---@field private on_sms fun(number: string, data: string) must not wait
---@field private link m2m.Link
---@field private lock m2m.Lock
---@field private parts m2m.SmsParts
---@field private where m2m.Address
---@field private commands m2m.AtCommands
---@field private must_poll? boolean since it refused to give notices, or to list its messages
---@field private notices m2m.Queue of messages that the modem has stored
---@field private storage? string the one that is selected
---@field private undeleted table<string, true> PDUs that were handed over, and may still be stored
---@field private alert m2m.Future
---@field private references table<string, integer> the next for each number
---@field private problem? string
---@field private task m2m.Task
local Modem = {}
Modem.__index = Modem

local CHECK_PERIOD, POLL_PERIOD = 300, 10
local TIME_TO_ESCAPE = 0.1
local MAX_NOTICES = 256

---@param where m2m.Address
---@param on_sms fun(number: string, data: string)
---@return m2m.Modem?
---@return string? message
---@return string? code
function Modem.open(where, on_sms)
  local self = setmetatable({
    on_sms = on_sms, lock = Lock.new(), parts = Parts.new(), notices = Queue.new(), undeleted = {},
    alert = Future.new(), references = {}, where = where,
  }, Modem)
  self.link = Link.new(where, self, Backoff.new(0.1, 2), 0)
  self.address = self.link.address
  self.commands = Commands.new(self.address, line_settings.byte_time(where.line))
  local opened, message, code = self.link:open()
  if not opened then return nil, message, code end
  self.task = spawn(self.keep_listening, self)
  return self
end

---@private
function Modem:distrust()
  self.is_ready, self.storage = false, nil
  self.alert:resolve()
end

---@private
---@param digits string
function Modem:take(digits)
  local part = pdu.read(digits)
  if not part then return log.limited("sms: dropped a PDU that is not a whole SMS") end
  local data = self.parts:add(part, clock.now())
  if data then self.on_sms(part.number, data) end
end

function Modem:on_connect()
  local stream = self.link.stream
  self.commands.dialogue = Dialogue.new {
    write = function(bytes) stream:write(bytes) end,
    on_pdu = function(digits) self:take(digits) end,
    on_restart = function() self:distrust() end,
    on_stored = function(storage, index)
      if self.notices:size() < MAX_NOTICES then self.notices:push { storage, index } end
      self.alert:resolve()
    end,
  }
  self:distrust()
end

---@param bytes string
function Modem:on_data(bytes)
  self.commands.dialogue:receive(bytes)
end

---@param message string
function Modem:on_down(message)
  local dialogue = self.commands.dialogue
  self.commands.dialogue, self.is_ready = nil, false
  if dialogue then dialogue:finish(message) end
end

---Hands over and deletes the messages that a command lists.
---@private
---@param text string
---@param index? integer of the one that it reads
---@return any done
---@return string? problem
---@return string? code
function Modem:collect(text, index)
  local messages, problem, code = self.commands:try(text)
  for _, message in ipairs(messages or {}) do
    if not self.undeleted[message.pdu] then self:take(message.pdu) end
    local deleted = self.commands:try("AT+CMGD=" .. (message.index or index or 0))
    self.undeleted[message.pdu] = not deleted or nil
  end
  return messages, problem, code
end

---Makes it the one that is read and deleted from.
---@private
---@param storage string
---@return boolean is_selected
function Modem:select(storage)
  if storage == self.storage then return true end
  self.storage = self.commands:try(('AT+CPMS="%s"'):format(storage)) and storage
  return self.storage ~= nil
end

---Asks for notices, and collects the messages that came without one.
---@private
---@return string? problem if the modem went silent
function Modem:catch_up()
  local gives_notices, problem = setup.ask_for_notices(self.commands)
  if problem then return problem end
  local listed, refusal, code = self:collect "AT+CMGL=4"
  if code then return refusal end
  local inbox = (self.commands:try "AT+CPMS?" or {}).inbox
  if inbox and inbox ~= self.storage and self:select(inbox) then listed = self:collect "AT+CMGL=4" end
  local must_poll = not (gives_notices and listed)
  if must_poll and not self.must_poll then
    log.limited("sms: will ask %s for its messages every %d s", self.address, POLL_PERIOD)
  end
  self.must_poll = must_poll
end

---Call it with the lock held.
---@private
---@return true?
---@return string? problem
function Modem:set_up()
  if self.is_ready then return true end
  -- Escape gets a modem out of a prompt that was left open. It then says OK, which answers nothing.
  if self.link.stream then self.link.stream:write "\27" end
  Future.new():wait(TIME_TO_ESCAPE)
  self.is_ready = true
  local problem = setup.configure(self.commands, self.where) or self:catch_up()
  if not problem then return true end
  self.is_ready = false
  return nil, problem
end

---@private
---@return true?
---@return string? problem
function Modem:fetch()
  local turn <close> = self.lock:queue()
  turn:wait()
  local ready, problem = self:set_up()
  for notice in Queue.pop, ready and self.notices or Queue.new() do
    local storage, index = table.unpack(notice)
    self:select(storage) -- a modem that has only one may refuse
    if select(3, self:collect("AT+CMGR=" .. index, index)) then self:distrust() end
  end
  return ready, problem
end

---@private
function Modem:keep_listening()
  local backoff = Backoff.new(1, 60)
  while true do
    self.alert = Future.new()
    local ready, problem = self:fetch()
    if problem and problem ~= self.problem then log.limited("sms: %s; will try again", problem) end
    self.problem = problem
    if ready then backoff:reset() end
    local period = self.must_poll and POLL_PERIOD or CHECK_PERIOD
    if select(3, self.alert:wait(ready and period or backoff:next())) then self.is_ready = false end
    Future.new():wait(self.is_ready and 0 or 0.1) -- a modem that keeps restarting must not make us spin
  end
end

---Waits until the modem has taken every part.
---@param number string
---@param data string
---@param is_text boolean
---@return true?
---@return string? message
---@return string? code
function Modem:send(number, data, is_text)
  -- Each receiver sees every reference in turn, so it can tell when one is about to come round again.
  local reference = self.references[number] or random.below(256)
  local pdus = pdu.submit(number, data, is_text, reference)
  if not pdus then return nil, "it is too long for an SMS", "too_large" end
  if pdus[2] then self.references[number] = (reference + 1) % 256 end
  local turn <close> = self.lock:queue()
  turn:wait()
  local done, problem = self:set_up()
  for _, digits in ipairs(pdus) do
    if done then done, problem = self.commands:run("AT+CMGS=" .. #digits // 2 - 1, digits) end
  end
  if done then return true end
  self:distrust()
  return nil, problem, "modem"
end

function Modem:close()
  self.task:cancel()
  self.link:close()
  self:on_down "the modem is closed"
end

return Modem
