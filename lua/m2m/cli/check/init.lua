-- m2m check: loads a script without running it as an agent, and prints what it declares.

local arguments = require "m2m.cli.arguments"
local script = require "m2m.cli.script"

local check = {
  summary = "Load a script with no socket opened and no state written; print its tree and exchange list.",
}

---@param command table
function check.declare(command)
  script.declare(command)
  command:mutex(
    command:option("--format", "CSV has the exchange list alone. (default: table)")
      :choices { "table", "markdown", "csv", "json" },
    command:flag("--markdown", "The same as --format markdown."),
    command:flag("--csv", "The same as --format csv."),
    command:flag("--json", "The same as --format json, which gives JSON Lines."))
  command:option("--server", "Show only the script's nth MarathonTP server."):argname("<n>")
    :convert(arguments.integer("a number", 1, 65535))
end

---@param args table
---@return integer status
function check.run(args)
  local format = args.format or args.markdown and "markdown" or args.csv and "csv" or args.json and "json"
  return script.rehearse(args, function(declared)
    return require("m2m.cli.check.document").print(declared, format or "table", args.server)
  end)
end

return check
