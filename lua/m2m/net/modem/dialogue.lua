-- Sorts what a modem says into the reply to one AT command, and all that it says unasked. It has
-- no I/O.

---@class m2m.AtReply
---@field [integer] {index: integer?, pdu: string}
---@field inbox? string the storage that gets new messages
---@field answer? string what followed the command's own name, as "READY" does in "+CPIN: READY"

---@class m2m.AtCommand
---@field text string
---@field pdu? string to send at the prompt
---@field outcome m2m.Resolvable gets the PDUs that the reply held; or nil and the problem
---@field messages m2m.AtReply
---@field prefix? string of the line that answers it
---@field lines integer of its listing so far
---@field on_progress? fun() hears of each

---None of these may wait.
---@class m2m.ModemEvents
---@field write fun(bytes: string)
---@field on_stored fun(storage: string, index: integer)
---@field on_pdu fun(pdu: string)
---@field on_restart fun()

---@class m2m.Dialogue
---@field expects_echo boolean true until echo is known to be off
---@field private events m2m.ModemEvents
---@field private buffer string
---@field private command? m2m.AtCommand
---@field private announced? {index: integer?, is_direct: boolean?} of the PDU on the next line
local Dialogue = {}
Dialogue.__index = Dialogue

local MAX_LINE = 1024
-- Two for each message, and the largest storages hold about 1,000.
local MAX_LISTING = 4096
local RESTARTS = {
  RDY = true, ["+CFUN: 1"] = true, ["SMS Ready"] = true, ["SMS DONE"] = true, ["+QIND: SMS DONE"] = true,
  ["+CPIN: READY"] = true, ["^SYSSTART"] = true, ["+PBREADY"] = true, ["+CPIN: SIM PIN"] = true,
}

---@param events m2m.ModemEvents
---@return m2m.Dialogue
function Dialogue.new(events)
  return setmetatable({ events = events, buffer = "", expects_echo = true }, Dialogue)
end

---@param text string
---@param pdu? string
---@param outcome m2m.Resolvable
---@param on_progress? fun() hears of each line of a listing, but not of what is said unasked
function Dialogue:ask(text, pdu, outcome, on_progress)
  local name = not text:find "^AT%+CMG" and text:match "^AT(%p%u+)"
  self.command = {
    text = text, pdu = pdu, outcome = outcome, messages = {}, prefix = name and name .. ":" or nil, lines = 0,
    on_progress = on_progress,
  }
  self.events.write(text .. "\r")
end

---@param problem? string nil for OK
function Dialogue:finish(problem)
  local command = self.command
  self.command = nil
  if command then command.outcome:resolve(not problem and command.messages or nil, problem) end
end

---Ends a command whose time is up. Wavecom's modems answer AT+CPIN? with no OK.
function Dialogue:time_out()
  local command = self.command
  local is_answered = command and command.text == "AT+CPIN?" and command.messages.answer
  self:finish(not is_answered and "timed out" or nil)
end

---@private
---@param pdu string
function Dialogue:take_pdu(pdu)
  local announced = self.announced
  self.announced = nil
  if announced.is_direct then return self.events.on_pdu(pdu) end
  if self.command then table.insert(self.command.messages, { index = announced.index, pdu = pdu }) end
end

---@private
---@param line string
function Dialogue:note_progress(line)
  local command, is_direct = self.command, self.announced and self.announced.is_direct
  if not (command and command.on_progress) or command.lines == MAX_LISTING then return end
  if line:find "^%+CMG[LR]:" or line:find "^%x+$" and not is_direct then
    command.lines = command.lines + 1
    command.on_progress()
  end
end

---@private
---@param line string
function Dialogue:take_line(line)
  self:note_progress(line)
  local command, storage, index = self.command, line:match '^%+CMTI: *"?(%a+)"?, *(%d%d?%d?%d?%d?)$'
  if self.announced and line:find "^%x+$" then
    self:take_pdu(line)
  elseif storage then
    self.events.on_stored(storage, tonumber(index))
  elseif line:find "^%+CMT:" or line:find "^%+CMGR:" or line:find "^%+CMGL: *%d%d?%d?%d?%d?, *[01]," then
    self.announced = {
      index = tonumber(line:match "^%+CMGL: *(%d+)" or ""), is_direct = line:find "^%+CMT:" ~= nil,
    }
  elseif command and line:find "^%+CPMS:" then
    command.messages.inbox = line:match '^[^"]*"%a+"[^"]*"%a+"[^"]*"(%a+)"'
  elseif command and command.prefix and line:sub(1, #command.prefix) == command.prefix then
    command.messages.answer = line:match ": *(.*)"
  elseif line == "OK" then
    -- An OK before the prompt is left over from something else, and must accept nothing.
    if not (command and command.pdu) then self:finish() end
  elseif line == "ERROR" or line:find "^%+CM[SE] ERROR" then
    self:finish(line)
  elseif RESTARTS[line] or command and line == command.text and not self.expects_echo then
    self.expects_echo = true
    self.events.on_restart()
  end
end

---@param bytes string
function Dialogue:receive(bytes)
  local position, buffer = 1, self.buffer .. bytes
  while true do
    local after_prompt = self.command and self.command.pdu and buffer:match("^[\r\n]*>()", position)
    local line, after = buffer:match("^[\r\n]*([^\r\n]+)[\r\n]()", position)
    if after_prompt then
      self.events.write(self.command.pdu .. "\26")
      self.command.pdu = nil
    elseif line then
      if #line <= MAX_LINE then self:take_line(line:match "^ *(.-) *$") end
    else
      break
    end
    position = after_prompt or after
  end
  -- Enough of a long line is kept to know it by, so that its end cannot pass for a line.
  self.buffer = buffer:match("^[\r\n]*(.*)$", position):sub(1, MAX_LINE + 1)
end

return Dialogue
