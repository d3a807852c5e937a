-- Which framing an address gets, and the times that RTU keeps on it.

local check = require "m2m.base.check"

local framing = {}

---@class m2m.ModbusFraming
---@field is_rtu boolean
---@field byte_time number 0 off a serial line, as is the next
---@field silence number that a sender leaves between frames
---@field pause_limit number the longest pause between the pieces of one frame
---@field echo? boolean whether the line gives back what is sent; nil to find out

---@type m2m.AddressRules
framing.ADDRESSES = { schemes = { "tcp", "serial" }, port = 502, takes_alike = true }

framing.OPTIONS = { framing = check.one_of("tcp", "rtu"), echo = check.boolean }
framing.BROADCAST = 0
-- A server reads this many of one master's frames, and then lets the rest of the program run.
framing.FRAMES_PER_TURN = 256

-- USB adapters hand bytes over in bursts, some 16 ms apart.
local ADAPTER_DELAY = 0.05
-- The standard counts 11 bits to a character, and fixes the silence above 19,200 baud.
local SILENT_BITS, SHORTEST_SILENCE = 3.5 * 11, 0.00175

---Raises if the options do not suit the address.
---@param caller string
---@param where m2m.Address
---@param options {framing: string?, echo: boolean?}
---@return m2m.ModbusFraming
function framing.choose(caller, where, options)
  local chosen = {
    is_rtu = options.framing == "rtu", byte_time = 0, silence = 0, pause_limit = ADAPTER_DELAY,
    echo = options.echo,
  }
  if not where.line then return chosen end
  local settings = require "m2m.net.transports.serial.settings"
  if options.framing and not chosen.is_rtu then
    check.misuse("%s: a serial line takes only the framing 'rtu'", caller)
  end
  if not settings.carries_binary(where.line) then
    check.misuse("%s: Modbus needs a line with 8 bits, and no XON/XOFF", caller)
  end
  chosen.is_rtu, chosen.byte_time = true, settings.byte_time(where.line)
  chosen.silence = math.max(SILENT_BITS / where.line.baud, 3.5 * chosen.byte_time, SHORTEST_SILENCE)
  chosen.pause_limit = ADAPTER_DELAY + chosen.silence
  return chosen
end

---@param chosen m2m.ModbusFraming
---@return string terms that are the same only for the same framing of an address
function framing.terms(chosen)
  return ("%s %s"):format(chosen.is_rtu, chosen.echo)
end

return framing
