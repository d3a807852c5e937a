-- A modem on a pseudo-terminal, with a habit of echoing and chattering.

local pty = require "spec.support.pty"
local support = require "spec.support"

local Modem = {}
Modem.__index = Modem

local function semi_octets(number)
  local digits = number:sub(2)
  return ("%02X91%s"):format(#digits, (digits .. ("F"):rep(#digits % 2)):gsub("(.)(.)", "%2%1"))
end

--- `network` has the other modems, by number.
function Modem.new(number, network)
  local path = support.folder() .. "/modem"
  local self = setmetatable({
    address = "sms://" .. path, number = number, network = network, stored = {}, sent = {}, failures = {}, input = "",
    echo = true, inbox = "SM", selected = "SM", path = path, heard = {}, refusals = {},
  }, Modem)
  network[number] = self
  self.line, self.adapter = pty.plug(path)
  function self.line.on_bytes(_, bytes) self:take(bytes) end
  return self
end

--- Waits until the modem and its user have said all that they have to, even after the user's short pauses.
function Modem:drain()
  self.line:drain_line(self.path, self.adapter)
  support.run_for(0.25)
  self.line:drain_line(self.path, self.adapter)
end

function Modem:say(...)
  for _, line in ipairs { ... } do self.line:send("\r\n" .. line .. "\r\n") end
end

function Modem:restart(silently)
  self.echo, self.pdu_mode, self.notifies, self.expected, self.input = true, false, false, nil, ""
  if not silently then self:say("RDY", "+CFUN: 1") end
end

--- Turns a submitted PDU into the one that the network delivers.
function Modem.delivery(submitted, from)
  local rest = 11 + (tonumber(submitted:sub(7, 8), 16) + 1) // 2 * 2
  return ("00%02X%s%s%s%s"):format(tonumber(submitted:sub(3, 4), 16) & 0x40 | 4, semi_octets(from),
    submitted:sub(rest, rest + 3), "62211221000000", submitted:sub(rest + 4))
end

function Modem:receive(pdu)
  local index = 1
  while self.stored[index] do index = index + 1 end
  self.stored[index] = pdu
  if self.notifies then self:say(('+CMTI: "%s",%d'):format(self.inbox, index)) end
end

function Modem:submit(pdu)
  assert(#pdu // 2 - 1 == self.expected, "the length in AT+CMGS is wrong")
  self.expected = nil
  local failure = table.remove(self.failures, 1)
  if failure then return failure ~= "silence" and self:say(failure) end
  self.sent[#self.sent + 1] = pdu
  self:say("+CREG: 1", "+CMGS: " .. #self.sent, "OK")
  for number, other in pairs(self.network) do
    if pdu:find(semi_octets(number), 7, true) == 7 then other:receive(Modem.delivery(pdu, self.number)) end
  end
end

--- `sim` has `pin`, `attempts` and `is_open`, and may have a `counter`: a command, and the format of its answer.
function Modem:obey_sim(command, name, argument)
  local sim = self.sim
  if command == "AT+CPIN?" then
    self:say("+CPIN: " .. (sim.is_open and "READY" or sim.attempts > 0 and "SIM PIN" or "SIM PUK"), "OK")
  elseif name == "+CPIN" then
    sim.is_open = sim.attempts > 0 and argument == '"' .. sim.pin .. '"'
    sim.attempts = sim.is_open and 3 or sim.attempts - 1
    if sim.is_open then self:say("OK", "+CPIN: READY") else self:say "+CME ERROR: 16" end
  elseif sim.counter and command == sim.counter[1] then
    self:say(sim.counter[2]:format(sim.attempts), "OK")
  elseif not sim.is_open and (name:find "^%+CMG" or name == "+CNMI" or name == "+CPMS") then
    self:say "+CMS ERROR: 311"
  else
    return false
  end
  return true
end

function Modem:obey(command)
  local name, argument = command:match "^AT(%+?%a*)=?(.*)$"
  table.insert(self.heard, command)
  local refusal = self.refusals[command] or self.refusals[name]
  if refusal then return self:say(refusal) end
  if self.sim and self:obey_sim(command, name, argument) then return end
  if name == "+CMGS" and self.pdu_mode then
    self.expected = tonumber(argument)
    return self.line:send "\r\nRING\r\n\r\n> "
  elseif name == "E" then
    self.echo = false
  elseif name == "+CMGF" or name == "+CNMI" then
    self[name == "+CMGF" and "pdu_mode" or "notifies"] = true
  elseif name == "+CPMS" then
    self.selected = argument:match '^"(%u+)"' or self.selected
    self:say(argument == "?" and ('+CPMS: "%s",0,9,"SM",0,9,"%s",0,9'):format(self.selected, self.inbox) or "+CPMS: 0,9,0,9,0,9")
  elseif name == "+CMGD" then
    self.stored[tonumber(argument)] = nil
  elseif (name == "+CMGL" or name == "+CMGR") and self.pdu_mode then
    for index, pdu in pairs(self.selected == self.inbox and self.stored or {}) do
      if name == "+CMGL" then self:say(("+CMGL: %d,0,,%d\r\n%s"):format(index, #pdu // 2 - 1, pdu)) end
      if name == "+CMGR" and index == tonumber(argument) then self:say(("+CMGR: 0,,%d\r\n%s"):format(#pdu // 2 - 1, pdu)) end
    end
  else
    return self:say "ERROR"
  end
  self:say "OK"
end

function Modem:take(bytes)
  if self.echo then self.line:send(bytes) end
  for byte in bytes:gmatch "." do
    local input = self.input
    self.input = byte:find "[\r\26\27]" and "" or input .. byte
    if byte == "\27" and self.expected then
      self.expected = nil
      self:say "OK"
    end
    if byte == "\26" and self.expected then self:submit(input) end
    if byte == "\r" and input ~= "" then self:obey(input) end
  end
end

return Modem
