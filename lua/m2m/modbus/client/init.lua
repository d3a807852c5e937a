-- modbus.connect: reads and writes of the devices on one line, or behind one address.

local Bus = require "m2m.modbus.client.bus"
local Future = require "m2m.loop.future"
local Lock = require "m2m.loop.lock"
local addresses = require "m2m.net.address"
local check = require "m2m.base.check"
local framing = require "m2m.modbus.wire.framing"
local handover = require "m2m.loop.handover"
local pdu = require "m2m.modbus.wire.pdu"
local resources = require "m2m.loop.resources"

---@class m2m.ModbusClientOptions
---@field timeout? number
---@field retries? integer
---@field pause? number
---@field framing? "tcp"|"rtu"
---@field echo? boolean

---@class m2m.ModbusClient: m2m.Resource
---@field address string
---@field timing m2m.ModbusTiming
---@field private is_rtu boolean
---@field private loan m2m.Loan
---@field private jobs table<m2m.ModbusJob, true> that callers wait for
---@field masking m2m.Lock held from the read of a register to the write of its changed bits
local Client = { __name = "m2m.modbus.client" }
Client.__index = Client

Client.EXPECTED = check.instance(Client, "a client from modbus.connect")

local OPTIONS = check.merge(framing.OPTIONS, {
  timeout = check.period, retries = check.integer(0, 100), pause = check.seconds,
})
local DEVICE, ADDRESS = check.integer(0, 255), check.integer(0, 0xffff)
local READ = {
  device = DEVICE, count = check.any, holding = ADDRESS, input = ADDRESS, coil = ADDRESS, discrete = ADDRESS,
}
local WRITE = { device = DEVICE, values = check.list, holding = ADDRESS, coil = ADDRESS }
local RAW = {
  device = DEVICE, code = check.integer(1, 127),
  data = check.expect("a string of at most 252 bytes", function(data)
    return type(data) == "string" and #data <= 252
  end),
}
local REGISTER = check.integer(-0x8000, 0xffff)
local COIL = check.expect("a boolean, 0 or 1", function(value)
  return type(value) == "boolean" or value == 0 or value == 1
end)

---@param address string
---@param options? m2m.ModbusClientOptions
---@return m2m.ModbusClient?
---@return string? message
---@return string? code
function Client.open(address, options)
  local where = addresses.check("modbus.connect", "address", address, framing.ADDRESSES)
  options = check.options("modbus.connect", options, OPTIONS)
  local chosen, name = framing.choose("modbus.connect", where, options), addresses.format(where)
  local loan, message, code = handover.take {
    key = where.line and require("m2m.net.serve").key_of(where) or name,
    terms = ("modbus client %s %s"):format(name, framing.terms(chosen)),
    open = function() return Bus.open(where, chosen) end,
  }
  if not loan then return nil, message, code end
  local timing = {
    timeout = options.timeout or 1, retries = options.retries or 1, pause = options.pause or 0,
  }
  return resources.add(setmetatable({
    address = name, timing = timing, is_rtu = chosen.is_rtu, loan = loan, jobs = {}, masking = Lock.new(),
  }, Client))
end

---@return m2m.ModbusBus
function Client:bus()
  return self.loan:thing()
end

-- However its caller's wait ends, a request that has not left by then never does.
local Job = {}

function Job:__close()
  self.jobs[self] = nil
  self.outcome:resolve()
end

---@param device integer
---@param request string
---@param retries? integer nil for one that may have an effect: that goes first, and only once
---@return string? answer that fits the request, and is no exception
---@return string? message
---@return string? code
---@return integer? exception
function Client:ask(device, request, retries)
  if not resources.is_open(self) then return nil, "the client is closed", "closed" end
  Future.check_can_wait()
  local job <close> = setmetatable({
    device = device, request = request, timing = self.timing, retries = retries or 0, is_urgent = not retries,
    outcome = Future.new(), jobs = self.jobs,
  }, Job)
  self.jobs[job] = true
  self:bus():submit(job)
  local answer, message, code = job.outcome:wait()
  if not answer then return nil, message, code end
  local exception, fits = pdu.exception_of(answer), pdu.fits(answer, request)
  if fits and not exception then return answer end
  message = ("device %d on %s cannot %s: "):format(device, self.address, pdu.describe(request))
  if not fits then return nil, message .. "its answer does not fit the request", "malformed" end
  return nil, message .. pdu.explain(exception --[[@as integer]]), "exception", exception
end

---Many devices lack the functions for one value, or for a mask. Each is asked only until it says so.
---@param device integer
---@param request string
---@param fallback fun(): true?, string?, string?, integer?
---@return true?
---@return string? message
---@return string? code
---@return integer? exception
function Client:write_or(device, request, fallback)
  local lacks = self:bus():state_of(device).lacks
  if lacks[request:byte()] then return fallback() end
  local answer, message, code, exception = self:ask(device, request)
  if exception ~= pdu.ILLEGAL_FUNCTION then return answer and true, message, code, exception end
  local done, other_message, other_code, other_exception = fallback()
  lacks[request:byte()] = done
  return done, other_message, other_code, other_exception
end

---@param device integer
---@param area m2m.ModbusArea
---@param address integer
---@param registers string two bytes for each register or coil
---@return true?
---@return string? message
---@return string? code
---@return integer? exception
function Client:write_registers(device, area, address, registers)
  local function write_many()
    local answer, message, code, exception = self:ask(device, pdu.write_many(area, address, registers))
    return answer and true, message, code, exception
  end
  if #registers > 2 then return write_many() end
  return self:write_or(device, pdu.write_one(area, address, registers), write_many)
end

---@param where string
---@param device? integer
---@return integer device that can answer
function Client:check_device(where, device)
  if device == framing.BROADCAST and self.is_rtu then
    check.misuse("%s: device 0 is RTU's broadcast, which takes only writes", where)
  end
  return math.tointeger(device or 1) --[[@as integer]]
end

---@param where string
---@param options table
---@param count any
---@param limit "max_read"|"max_write"
---@return m2m.ModbusArea
---@return integer address
local function check_span(where, options, count, limit)
  local area
  for name, candidate in pairs(pdu.AREAS) do
    if options[name] and area then check.misuse("%s: give only one area", where) end
    area = options[name] and candidate or area
  end
  if not area then check.misuse("%s: give an address, as in holding = 0 or coil = 0", where) end
  check.argument(where, limit == "max_read" and "count" or "#values", count, check.integer(1, area[limit]))
  if options[area.name] + count > 0x10000 then check.misuse("%s: the last address is past 65535", where) end
  return area, options[area.name]
end

---@param options {device: integer?, count: integer?, [m2m.ModbusAreaName]: integer}
---@return (integer|boolean)[]? values
---@return string? message
---@return string? code
---@return integer? exception
function Client:read(options)
  options = check.options("client:read", options, READ)
  local device, count = self:check_device("client:read", options.device), options.count or 1
  local area, address = check_span("client:read", options, count, "max_read")
  local request = pdu.read(area, address, count)
  local answer, message, code, exception = self:ask(device, request, self.timing.retries)
  if not answer then return nil, message, code, exception end
  return pdu.values(area, answer:sub(3), math.tointeger(count) --[[@as integer]])
end

---@param options {device: integer?, holding: integer?, coil: integer?, values: (integer|boolean)[]}
---@return true?
---@return string? message
---@return string? code
---@return integer? exception
function Client:write(options)
  options = check.options("client:write", options, WRITE)
  local values, registers = check.argument("client:write", "values", options.values, check.list), {}
  local area, address = check_span("client:write", options, #values, "max_write")
  for i, value in ipairs(values) do
    check.argument("client:write", ("values[%d]"):format(i), value, area.has_bits and COIL or REGISTER)
    if type(value) == "boolean" then value = value and 1 or 0 end
    registers[i] = string.pack(">I2", value & 0xffff)
  end
  return self:write_registers(options.device or 1, area, address, table.concat(registers))
end

---@param options {device: integer?, code: integer, data: string?}
---@return string? data of the answer
---@return string? message
---@return string? code
---@return integer? exception
function Client:request(options)
  options = check.options("client:request", options, RAW)
  local request = string.char(check.argument("client:request", "code", options.code, RAW.code))
  local answer, message, code, exception = self:ask(options.device or 1, request .. (options.data or ""))
  if not answer then return nil, message, code, exception end
  return answer:sub(2)
end

---Requests that are waiting fail with `closed`.
function Client:close()
  if not resources.remove(self) then return end
  for job in pairs(self.jobs) do job.outcome:resolve(nil, "the client is closed", "closed") end
  self.loan:close()
end

Client.__close = Client.close
check.methods(Client, "client", "read write request close")

return Client
