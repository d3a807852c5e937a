-- m2m mmp broker.

local mmp = require "m2m.mmp"
local service = require "m2m.cli.service"

---@param args table
---@return integer status
return function(args)
  service.prepare()
  local options = { listen = args.listen[1] and args.listen, token = args.token, version = args.protocol }
  return service.serve(mmp.broker(options))
end
