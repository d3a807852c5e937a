-- Runs AT commands on a modem, one at a time: waits for each reply, and logs what the modem refuses.

local Future = require "m2m.loop.future"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"

---@class m2m.AtCommands
---@field address string the modem's
---@field dialogue? m2m.Dialogue while the line is open
---@field private line_time number that a line with a whole PDU takes on the wire
---@field private refusals table<string, string> the last that was logged, by command
local Commands = {}
Commands.__index = Commands

local COMMAND_TIMEOUT, SEND_TIMEOUT = 10, 120
local LONGEST_PDU = 352

-- From 3GPP TS 27.007 and TS 27.005.
local MEANINGS = {}
for meaning, errors in pairs {
  ["not allowed"] = { CME = 3, CMS = 302 }, ["not supported"] = { CME = 4, CMS = 303 },
  ["there is no SIM"] = { CME = 10, CMS = 310 }, ["the SIM needs its PIN"] = { CME = 11, CMS = 311 },
  ["the SIM needs its PUK"] = { CME = 12, CMS = 316 }, ["the SIM has failed"] = { CME = 13, CMS = 313 },
  ["the SIM is busy"] = { CME = 14, CMS = 314 }, ["wrong PIN"] = { CME = 16 },
  ["its storage is full"] = { CME = 20, CMS = 322 }, ["no network"] = { CME = 30, CMS = 331 },
  ["no service centre is set"] = { CMS = 330 },
} do
  for kind, number in pairs(errors) do MEANINGS[("+%s ERROR: %d"):format(kind, number)] = meaning end
end

---@param address string
---@param byte_time number
---@return m2m.AtCommands
function Commands.new(address, byte_time)
  return setmetatable({ address = address, line_time = LONGEST_PDU * byte_time, refusals = {} }, Commands)
end

---The timeout runs from the reply's last line, since a long listing on a slow line takes minutes.
---@private
---@param text string
---@param pdu? string
---@return m2m.AtReply?
---@return string? problem
---@return string? code
function Commands:exchange(text, pdu)
  local dialogue, outcome = self.dialogue, Future.new()
  if not dialogue then return nil, "its line is not open", "timeout" end
  local timeout, heard_at = (pdu and SEND_TIMEOUT or COMMAND_TIMEOUT) + self.line_time, clock.now()
  dialogue:ask(text, pdu, outcome, function() heard_at = clock.now() end)
  local code
  repeat
    local since = heard_at
    code = select(3, outcome:wait(since + timeout - clock.now()))
  until not code or heard_at == since
  dialogue:time_out()
  local reply, problem = outcome:wait(0)
  if reply then return reply end
  return nil, problem, self.dialogue ~= dialogue and "timeout" or code
end

---It logs only at the level `debug`: the caller reports a failure, or can do without the command.
---@param text string
---@param pdu? string to send at the prompt
---@return m2m.AtReply?
---@return string? problem which never holds a PIN
---@return string? code "timeout" if the modem said nothing, or its line was lost
function Commands:run(text, pdu)
  local reply, cause, code = self:exchange(text, pdu)
  if reply then return reply end
  if MEANINGS[cause] then cause = ("%s (%s)"):format(cause, MEANINGS[cause]) end
  local problem = ("the modem failed %s: %s"):format(text:match "^(AT%+CPIN)=" or text, cause)
  log.debug("sms: %s", problem)
  return nil, problem, code
end

---As `run`, and warns of a refusal. Set-up is repeated often, so it warns again only of a change.
---@param text string
---@return m2m.AtReply?
---@return string? problem
---@return string? code
function Commands:try(text)
  local reply, problem, code = self:run(text)
  if code then return nil, problem, code end
  -- The modem chooses indexes and storages, and must not make the table grow.
  local kind = text:match "^AT%+CMG[DR]" or text:match "^AT%+CPMS=" or text
  if problem and problem ~= self.refusals[kind] then
    local warn = kind == text and not self.refusals[kind] and log.warn or log.limited
    warn("sms: %s", problem)
  end
  self.refusals[kind] = problem
  return reply, problem
end

return Commands
