-- m2m keygen: a pair of keys for signing updates.

local terminal = require "m2m.cli.terminal"

local keygen = { summary = "Make a pair of keys for signing script updates." }

---@param command table
function keygen.declare(command)
  command:argument("name", "Writes <name>.key, to keep secret, and <name>.pub, for devices.")
end

---@param args table
---@return integer status
function keygen.run(args)
  local files = require "m2m.state.files"
  if not args.name:find "[^/]$" then terminal.refuse "the name must end in a file's name, such as 'fleet'" end
  local private, public = require("m2m.bundle.keys").generate()
  local private_path, public_path = args.name .. ".key", args.name .. ".pub"
  local written, problem, code = files.create(private_path, private, files.OWNER_ONLY)
  if written then
    written, problem, code = files.create(public_path, public, files.ANYONE_READS)
    if not written then files.remove(private_path) end
  end
  if not written then
    return terminal.fail(code == "exists" and problem .. ", and a key is never overwritten" or problem)
  end
  terminal.say("%s\n%s", private_path, public_path)
  return terminal.SUCCESS
end

return keygen
