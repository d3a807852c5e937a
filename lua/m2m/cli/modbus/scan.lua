-- m2m modbus scan. It only reads. An exception shows a device as well as a value does.

local pdu = require "m2m.modbus.wire.pdu"
local target = require "m2m.cli.modbus.target"
local terminal = require "m2m.cli.terminal"

local REQUEST = pdu.read(pdu.AREAS.holding, 0, 1)

---@param args table
---@return integer status a failure if no device answers
return function(args)
  if args.first > args.last then terminal.refuse "--first is above --last" end
  local client <close>, found = target.connect(args), false
  for device = args.first, args.last do
    local answer, problem, code, exception = client:ask(device, REQUEST, 0)
    if answer or code == "malformed" or exception and not pdu.means_absent(exception) then
      found = true
      terminal.say("%d\t%s", device, exception and "answers with " .. pdu.explain(exception) or "answers")
    elseif not (exception or client:bus():state_of(device).is_absent or code == "closed") then
      return terminal.fail(problem --[[@as string]])
    end
  end
  if found then return terminal.SUCCESS end
  local range = ("from %d to %d"):format(args.first, args.last)
  return terminal.fail(("no device %s answers on %s"):format(range, client.address))
end
