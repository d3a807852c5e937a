-- m2m decode: explains captured bytes. Each format has a file that cuts them into parts.

local terminal = require "m2m.cli.terminal"
local text = require "m2m.base.text"

local decode = { summary = "Explain captured bytes." }

---A run of bytes, and what it means.
---@class m2m.DecodedPart
---@field offset integer
---@field bytes string
---@field meaning string
---@field is_error? boolean

local KEYS = { "offset", "hex", "meaning", "error" }
local SHOWN_BYTES = 8

---@param parent table
---@param name string
---@param summary string
---@return table command
local function declare_format(parent, name, summary)
  local command = parent:command(name, summary)
  command:argument("file", "Standard input, if not given or -."):args "?"
  command:flag("--hex", "The input is hexadecimal digits, with or without separators.")
  command:flag("--json", "Print JSON Lines.")
  return command
end

---@param command table
function decode.declare(command)
  command:command_target "format"
  require("m2m.cli.marathon").declare_password(declare_format(command, "marathon", "MarathonTP frames."))
  declare_format(command, "bysant", "Bysant values."):option("--context", "That of each value.", "global")
    :choices { "global", "uis", "number", "int32", "float", "double", "listmap" }
  declare_format(command, "mmp", "MMP packets, from either end or both.")
  declare_format(command, "modbus", "Modbus frames, from either end or both.")
    :option("--framing", "Else it goes by the first frame."):choices { "tcp", "rtu" }
  local m3da = declare_format(command, "m3da", "M3DA envelopes, from either end or both.")
  require("m2m.cli.m3da").declare_security(m3da)
  m3da:option("--nonce", "That of the first envelope, in hex. Later ones follow from it.")
end

---@param input string
---@return string? bytes
---@return string? problem
local function from_hex(input)
  local digits, line = {}, 0
  for content in require("m2m.base.encoding").decode(input):gmatch "[^\n]*" do
    line = line + 1
    for word in content:gsub("[0\\][xX]", " "):gsub("\u{A0}", " "):gmatch "[^%s,:;-]+" do
      if word:find "%X" or #word % 2 == 1 then
        return nil, ("line %d: '%s' is not pairs of hexadecimal digits"):format(line, word:sub(1, 40))
      end
      digits[#digits + 1] = word
    end
  end
  return text.unhex(table.concat(digits))
end

---@param args table
---@return string? bytes
---@return string? problem
local function read_input(args)
  local file, problem = io.stdin, nil
  if args.file and args.file ~= "-" then file, problem = io.open(args.file, "rb") end
  local input
  if file then input, problem = file:read "a" end
  if input and args.hex then input, problem = from_hex(input) end
  if input == "" then return nil, "the input is empty" end
  return input, problem
end

---@param part m2m.DecodedPart
---@param as_json? boolean
local function print_part(part, as_json)
  local meaning = text.printable(part.meaning)
  if as_json then
    return terminal.say("%s", require("m2m.base.json").encode({
      offset = part.offset, hex = text.hex(part.bytes), meaning = meaning, error = part.is_error == true,
    }, KEYS))
  end
  local shown = text.hex(part.bytes:sub(1, SHOWN_BYTES)):gsub("..", "%0 ")
  if #part.bytes > SHOWN_BYTES then shown = shown .. "..." end
  terminal.say("%6d  %-28s %s%s", part.offset, shown, part.is_error and "error: " or "", meaning)
end

---@param args table
---@return integer status a failure, if any bytes made no sense
function decode.run(args)
  local bytes, problem = read_input(args)
  if not bytes then return terminal.fail(problem) end
  local status = terminal.SUCCESS
  require("m2m.cli.decode." .. args.format)(bytes, args, function(part)
    print_part(part, args.json)
    if part.is_error then status = terminal.FAILURE end
  end)
  return status
end

return decode
