-- m2m marathon discover.

local marathon = require "m2m.marathon"
local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"

local KEYS = { "address", "identifier", "security", "crc" }
local SECURITY = { [0] = "no security", [1] = "XTEA" }

---@param device m2m.DiscoveredDevice
---@return string
local function describe(device)
  local security = SECURITY[device.security]
    or device.security and ("security mode %d, which is undefined and not supported"):format(device.security)
    or "unknown security"
  return ("%s\t%s\t%s"):format(device.address, text.printable(device.identifier or ""), security)
end

---@param args table
---@return integer status
return function(args)
  if args.address and args.port then terminal.refuse "give an address or --port, not both" end
  local devices, problem =
    marathon.discover { address = args.address, port = args.port, timeout = args.timeout }
  if not (devices and devices[1]) then return terminal.fail(problem or "no device answered") end
  for _, device in ipairs(devices) do
    terminal.say("%s", args.json and require("m2m.base.json").encode(device, KEYS) or describe(device))
  end
  return terminal.SUCCESS
end
