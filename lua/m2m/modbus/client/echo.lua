-- A client's own request, on a line that gives back what is sent.

local clock = require "m2m.loop.clock"

local echo = {}

---Drops our own request from the input, once it has come back.
---@param exchange m2m.ModbusRtuExchange
---@param connection m2m.ModbusConnection
---@param chosen m2m.ModbusFraming
---@return boolean is_pending the input may still be part of it
function echo.skip(exchange, connection, chosen)
  local frame, input = exchange.frame, connection.input
  local _, last = input:find(frame, 1, true)
  if last then
    connection.input, exchange.awaits_echo, exchange.has_echoed = input:sub(last + 1), false, true
    return false
  end
  if clock.now() >= connection.heard_at + chosen.pause_limit then return false end
  -- Some requests start with what would pass for their answer.
  local start = input:find(frame:sub(1, 7), 1, true)
  return start ~= nil and frame:sub(1, #input - start + 1) == input:sub(start)
end

---An echo that noise has damaged shows neither that the line has one, nor that it has none.
---@param exchange m2m.ModbusRtuExchange that is over
---@param unexplained integer bytes that came, and were not the answer
---@param known? boolean
---@return boolean? echoes nil if the line has not shown it yet
function echo.infer(exchange, unexplained, known)
  if exchange.has_echoed then return true end
  if known == nil and unexplained < #exchange.frame - 1 then return false end
  return known
end

return echo
