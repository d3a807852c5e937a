-- Finds the public names of the command, the environment and the C library.

local files = require "spec.support.text_files"

-- A supervisor tells these to its own child.
local PRIVATE_VARIABLES = { M2M_SUPERVISOR = true, M2M_SUPERVISED_PID = true }

local function add_command(add, words, command)
  add("command", words)
  for _, option in ipairs(command._options) do
    for _, alias in ipairs(option._name == "-h" and {} or option._aliases) do
      add("flag", words, alias)
      for _, choice in ipairs(option._choices or {}) do add("flag", words, alias .. "=" .. choice) end
    end
  end
  for _, argument in ipairs(command._arguments) do
    for _, choice in ipairs(argument._choices or {}) do add("command", words, choice) end
  end
  for _, inner in ipairs(command._commands) do add_command(add, words .. " " .. inner._name, inner) end
end

local function add_variables(add)
  for _, path in ipairs(files.find("lua", "*.lua")) do
    for name in files.read(path):gmatch '"(M2M_[%u%d_]+)"' do
      if not PRIVATE_VARIABLES[name] then add("variable", name) end
    end
  end
end

--- Compiled programs hold each constant's value and each member's place, so those are part of the name.
local function add_c_type(add, kind, body, name)
  add("c", name)
  local place = 0
  if kind == "enum" then
    for constant, value in body:gmatch "(M2M_[%u_]+) ?=? ?([-%d]*)" do
      place = tonumber(value) or place
      add("c", constant .. "=" .. place)
      place = place + 1
    end
  else
    for member in body:gsub("%(%*([%w_]+)%)%b()", "%1"):gmatch "([%w_]+)[,;]" do
      place = place + 1
      add("c", name, member .. "=" .. place)
    end
  end
end

local function add_library(add, build)
  for _, line in ipairs(files.lines_of(("nm -D --defined-only '%s/lib/libm2m.so'"):format(build))) do
    local name = line:match " T (%a[%w_]*)"
    if name then add("c", name) end
  end
  local header = files.read "csrc/embed/m2m.h":gsub("/%*.-%*/", "")
  for name in header:gmatch "static inline [%w_]+ ([%w_]+)" do add("c", name) end
  for kind, body, name in header:gmatch "typedef (%a+) (%b{}) ([%w_]+);" do add_c_type(add, kind, body, name) end
end

return function(add)
  add_command(add, "m2m", require("m2m.cli").parser {})
  add_variables(add)
  add_library(add, require("spec.support").BUILD)
end
