-- m2m mmp broker.

local log = require "m2m.log"
local mmp = require "m2m.mmp"
local service = require "m2m.cli.service"
local terminal = require "m2m.cli.terminal"

---@param args table
---@return integer status
return function(args)
  service.prepare()
  local broker, problem =
    mmp.broker { listen = args.listen[1] and args.listen, token = args.token, version = args.protocol }
  if not broker then return terminal.fail(problem) end
  for _, address in ipairs(broker.addresses) do log.info("listening on %s", address) end
  service.run()
  return terminal.SUCCESS
end
