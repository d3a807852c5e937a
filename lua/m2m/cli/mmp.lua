-- m2m mmp: the MMP broker.

local arguments = require "m2m.cli.arguments"
local terminal = require "m2m.cli.terminal"

local mmp = { summary = "Run an MMP bus." }

local TOKEN = "M2M_MMP_TOKEN"

---@param command table
function mmp.declare(command)
  local broker = command:command("broker", "Pass messages between programs.")
  broker:option("--listen", "Where to listen; may be repeated. (default: tcp://127.0.0.1:4096)")
    :argname("<address>"):count("*"):convert(arguments.address "m2m.mmp.packet")
  arguments.declare_secret(broker, "token", TOKEN, "Admit only clients that give this.")
end

---@param args table
---@return integer status
function mmp.run(args)
  local service = require "m2m.cli.service"
  local token = arguments.secret(args, "token", TOKEN, require("m2m.mmp.packet").NAME)
  service.prepare()
  local broker, problem = require("m2m.mmp").broker { listen = args.listen[1] and args.listen, token = token }
  if not broker then return terminal.fail(problem) end
  for _, address in ipairs(broker.addresses) do require("m2m.log").info("listening on %s", address) end
  service.run()
  return terminal.SUCCESS
end

return mmp
