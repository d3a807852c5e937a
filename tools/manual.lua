-- Usage: lua5.4 tools/manual.lua 1|bash|zsh|fish VERSION
-- Writes the manual page or a shell's completion, from the parser that the command itself uses.

local FORMAT, VERSION = ...

---Stands for a C module, and for all that comes of one.
local BLANK = {}
local function blank() return BLANK end
local blank_methods = {}
for event in ("index call add sub mul div mod pow unm len"):gmatch "%a+" do
  blank_methods["__" .. event] = blank
end
setmetatable(BLANK, blank_methods)

---The C modules may be built for another machine. No declaration depends on one, so none is loaded.
---@return table parser of argparse, with the options of the fleet server
local function find_parser()
  require "argparse" -- while the system's path is still there
  package.path = "lua/?.lua;lua/?/init.lua"
  package.searchers[3] = function() return blank end
  package.searchpath = function(name) return name end -- luacheck: ignore 122
  return require("m2m.cli").parser {}
end

---@param text string
---@return string roff
local function escape(text)
  return (text:gsub("[\\'-]", { ["\\"] = "\\e", ["'"] = "\\(aq", ["-"] = "\\-" }):gsub("^%.", "\\&."))
end

---@param text string as in "--state <dir>"
---@return string roff in which what stands for a value is in italics
local function typeset(text)
  return (escape(text):gsub("\\%-[%w\\-]+", "\\fB%0\\fR"):gsub("<(.-)>", "\\fI%1\\fR"))
end

---@param lines string[]
---@param command table
local function add_section(lines, command)
  local usage = command:get_usage():gsub("%s+", " "):gsub("^Usage: ", ""):gsub(" %[%-h%]", "")
  table.insert(lines, (".SS %s\n%s\n.PP\n%s"):format(command:_get_fullname(), typeset(usage),
    escape(command:_get_description())))
  for _, elements in ipairs { command._arguments, command._options } do
    for _, element in ipairs(elements) do
      if element._name ~= "-h" and not element._hidden then
        local label = table.concat(element:_get_label_lines(), " "):gsub("%s+", " "):gsub("^ ", "")
        if elements == command._arguments then label = element:_get_argument_list()[1] end
        table.insert(lines, (".TP\n%s\n%s"):format(typeset(label), escape(element:_get_description())))
      end
    end
  end
end

---@param lines string[]
---@param parent table
---@return string[] lines with a section for each command that has none below it
local function add_commands(lines, parent)
  for _, command in ipairs(parent._commands) do
    (command._commands[1] and add_commands or add_section)(lines, command)
  end
  return lines
end

---@param parser table
---@return string
local function manual_page(parser)
  local template <close> = assert(io.open "packaging/m2m.1.in")
  local commands = table.concat(add_commands({}, parser), "\n"):gsub("\n\n", "\n")
  return (template:read "a":gsub("@(%u+)@", { VERSION = VERSION, COMMANDS = commands }))
end

local parser = find_parser()
assert(io.write(FORMAT == "1" and manual_page(parser) or parser["get_" .. FORMAT .. "_complete"](parser)))
assert(io.stdout:flush())
