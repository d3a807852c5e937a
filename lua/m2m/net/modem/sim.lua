-- Unlocks a SIM with its PIN. Three wrong PINs block a SIM until someone brings its PUK, so:
-- a process never repeats a PIN that was refused, and none spends the SIM's last attempt.

local log = require "m2m.base.log"

local sim = {}

local ALL_ATTEMPTS = 3

-- Each asks how many attempts are left. Few modems have the first, which is the standard one.
local COUNTERS = {
  { 'AT+CPINR="SIM PIN"', '^"?SIM PIN"?, *(%d+)' },
  { "AT^SPIC", "^(%d+)" }, -- Cinterion
  { 'AT+QPINC="SC"', '^"SC", *(%d+)' }, -- Quectel
  { "AT+SPIC", "^(%d+)" }, -- SIMCom
  { "AT+UPINCNT", "^(%d+)" }, -- u-blox
  { "AT#PCT", "^(%d+)" }, -- Telit
  { "AT^CPIN?", "^SIM PIN, *(%d+)" }, -- Huawei
  { 'AT+CSIM=10,"0020000100"', "63[Cc](%d)" }, -- the SIM itself, by a VERIFY with no PIN in it
}

---What became of each PIN that did not unlock its SIM. It outlasts modems, which a reload opens anew.
---@type table<string, "refused"|"unknown">
local failures = {}

---@param commands m2m.AtCommands
---@return number? attempts nil if the modem does not tell
---@return string? problem if it went silent
local function count_attempts(commands)
  for _, counter in ipairs(COUNTERS) do
    local reply, problem, code = commands:run(counter[1])
    if code then return nil, problem end
    local count = reply and reply.answer and reply.answer:match(counter[2])
    if count then return tonumber(count) end
  end
end

---@param problem string
---@return "refused"|"unknown"|nil failure nil if the SIM did not look at the PIN
local function judge(problem)
  if problem:find "busy" then return nil end
  local is_wrong = problem:find "wrong PIN" or problem:find "PUK" or problem:lower():find "incorrect"
  return (is_wrong or problem:find ": ERROR$") and "refused" or "unknown"
end

---@param commands m2m.AtCommands
---@param pin string
---@param key string in `failures`
---@return string? problem
local function enter_pin(commands, pin, key)
  if failures[key] == "refused" then
    return "the SIM refused the PIN, which is not sent again: correct 'pin' in the address"
  end
  local attempts, problem = count_attempts(commands)
  if problem then return problem end
  if attempts and attempts < 2 then
    return "the SIM has only its last attempt left, so the PIN is not sent: enter it by hand"
  end
  if failures[key] and (attempts or 0) < ALL_ATTEMPTS then
    return "the SIM may have refused the PIN, which is not sent again: check 'pin' in the address"
  end
  failures[key] = "unknown" -- in case this task is cancelled while it waits
  problem = select(2, commands:run(('AT+CPIN="%s"'):format(pin)))
  failures[key] = problem and judge(problem)
  if not problem then log.info("sms: unlocked the SIM of %s", commands.address) end
  if failures[key] and not attempts then
    log.warn "sms: this modem does not tell how many attempts its SIM has left, so each restart spends one"
  end
  return problem
end

---@param commands m2m.AtCommands
---@param where m2m.Address
---@return string? problem nil if the SIM is ready, or the modem does not tell
function sim.unlock(commands, where)
  local reply, problem, code = commands:run "AT+CPIN?"
  if not reply then return (code or problem and problem:find "SIM") and problem or nil end
  local state, pin = (reply.answer or "READY"):gsub('"', ""), where.line.pin
  local key = ("%s %s"):format(where.path, pin)
  if state == "READY" and failures[key] == "unknown" then failures[key] = nil end
  -- The second PIN guards only settings that SMS does not need.
  if state == "READY" or state:find "^SIM P%u%u2$" then return nil end
  if state == "SIM PUK" then return "the SIM is blocked, and needs its PUK" end
  if state ~= "SIM PIN" then return "the SIM is not ready: " .. state end
  if not pin then return "the SIM needs its PIN: add pin=DIGITS to the address" end
  return enter_pin(commands, pin, key)
end

return sim
