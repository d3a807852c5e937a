-- The AT commands that make a modem ready for SMS.

local sim = require "m2m.net.modem.sim"

local setup = {}

-- Each asks for a notice of every message that is stored. They differ in how notices are buffered,
-- and a modem may take only some: Cinterion's need the last number to be 1.
local NOTICE_FORMS = {
  "2,1,0,0,0", "2,1,0,0,1", "2,1", "1,1,0,0,0", "1,1,0,0,1", "1,1", "3,1,0,0,0", "3,1,0,0,1",
}

---Turns echo off, unlocks the SIM, and selects PDU mode.
---@param commands m2m.AtCommands
---@param where m2m.Address
---@return string? problem
function setup.configure(commands, where)
  local reply, problem, code = commands:try "ATE0"
  if code then return problem end
  if commands.dialogue then commands.dialogue.expects_echo = not reply end
  problem, code = select(2, commands:run "AT+CMEE=1") -- which only adds numbers to errors
  if code then return problem end
  return sim.unlock(commands, where) or select(2, commands:run "AT+CMGF=0")
end

---@param commands m2m.AtCommands
---@return boolean gives_notices
---@return string? problem if the modem went silent
function setup.ask_for_notices(commands)
  for _, form in ipairs(NOTICE_FORMS) do
    local reply, problem, code = commands:try("AT+CNMI=" .. form)
    if reply or code then return reply ~= nil, problem end
  end
  return false
end

return setup
