-- Every public name is promised for good. names.txt lists them, and the reference has them all.

local files = require "spec.support.text_files"

local LIST, REFERENCE = "spec/release/names.txt", "docs/reference.md"

local function in_code()
  local names = {}
  local function add(...) names[table.concat({ ... }, " ")] = true end
  require "spec.release.lua_names"(add)
  require "spec.release.other_names"(add)
  require "spec.release.fleet_names"(add)
  return names
end

local function in_list()
  local names = {}
  for line in io.lines(LIST) do names[line] = true end
  return names
end

--- Fails with a line for each name that passes the test.
local function assert_none(names, test, complaint)
  local found = {}
  for name in pairs(names) do found[#found + 1] = test(name) and name or nil end
  table.sort(found)
  assert(#found == 0, complaint .. ":\n" .. table.concat(found, "\n") .. "\n")
end

--- What is set as code in the reference and in the pages that it links to.
local function documented()
  local pages, spans = { [REFERENCE] = true }, { (files.read "csrc/embed/m2m.h") }
  for page in files.read(REFERENCE):gmatch "%]%(([%w-]+%.md)" do pages["docs/" .. page] = true end
  for page in pairs(pages) do
    local text = require("luv").fs_stat(page) and files.read(page) or ""
    for span in text:gsub("```.-```", ""):gmatch "`([^`]+)`" do spans[#spans + 1] = span end
  end
  return " " .. table.concat(spans, " ") .. " "
end

--- The words of a line of the list that the docs must have.
local function term_of(name)
  local kind, rest = name:match "^(%S+) (.*)$"
  if kind == "route" then return (rest:gsub("{id}", "ID"):gsub("{number}", "N")) end
  if kind == "topic" then return rest end
  if kind == "command" then return rest:match "%S+$" end
  if kind == "c" then return rest:match "([%w_]+)[-=%d]*$" end
  return rest:match "=(.*)$" or rest:match "[%w_-]+$"
end

describe("the public names", function()
  it("are all still there, and none is new", function()
    local code, list = in_code(), in_list()
    assert_none(list, function(name) return not (code[name] or name:find "^code ") end, "These were promised, and are gone")
    assert_none(code, function(name) return not list[name] end, "To promise these for good, add them to " .. LIST)
  end)

  -- Only a failure shows its code, so the other tests are what keeps each one.
  it("include error codes, each of which some test expects", function()
    local expected = table.concat(files.lines_of "grep -rhE --include='*.lua' 'fails\\(|code' spec", "\n")
    assert_none(in_list(), function(name)
      local code = name:match "^code (.*)$"
      return code and not expected:find('"' .. code .. '"', 1, true)
    end, "No test expects these")
  end)

  it("are all in the reference, or in a page that it links to", function()
    local text = documented()
    assert_none(in_list(), function(name)
      return not text:find("[^%w_-]" .. term_of(name):gsub("%p", "%%%0") .. "[^%w_-]")
    end, "These are not documented")
  end)

  it("include each flag and variable that the reference has", function()
    local list, named = "\n" .. files.read(LIST), {}
    for _, pattern in ipairs { "[`[ ](%-%-%l[%l-]*)", "%$(M2M_[%u%d_]+)" } do
      for name in files.read(REFERENCE):gmatch(pattern) do named[name] = true end
    end
    named["--help"] = nil -- every command has it
    assert_none(named, function(name) return not list:find(" " .. name .. "\n", 1, true) end, "These do not exist")
  end)
end)
