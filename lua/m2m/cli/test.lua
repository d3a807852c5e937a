-- m2m test: runs an application's tests with busted, under this interpreter and with our modules found.

local terminal = require "m2m.cli.terminal"
local uv = require "luv"

local test = { summary = "Run an application's tests, the *_spec.lua files in its folder, with busted." }

---@param command table
function test.declare(command)
  command:argument("dir", "The application's folder, or a folder or a file of its tests.", ".")
  command:argument("arg", "Options for busted, after --."):args "*"
end

---@param path string as `package.path`
---@return string path that a change of the working directory does not spoil
local function anchor(path)
  local here = uv.cwd()
  return (path:gsub("[^;]+", function(template)
    return template:find "^/" and template or here .. "/" .. template
  end))
end

---@param path string that exists
---@return string folder to work in: the application's, if the path is in its folder of tests
---@return string target for busted
local function locate(path)
  local target = assert(uv.fs_realpath(path))
  for _, name in ipairs { "spec", "test", "tests" } do
    local folder = (target .. "/"):match("^(.*/)" .. name .. "/")
    local is_inside = folder and uv.fs_stat(folder .. "main.lua") and not uv.fs_stat(target .. "/main.lua")
    if is_inside then return folder, target:sub(#folder + 1) end
  end
  if uv.fs_stat(target .. "/.") then return target, "." end
  return ".", path
end

---@param args table
---@return integer status
function test.run(args)
  if not uv.fs_stat(args.dir) then return terminal.fail(args.dir .. ": no such file or folder") end
  package.path, package.cpath = anchor(package.path), anchor(package.cpath)
  if not package.searchpath("busted.runner", package.path) then
    return terminal.fail "busted is missing: install the package lua-busted, or the rock busted"
  end
  local folder, target = locate(args.dir)
  local entered, problem = uv.chdir(folder)
  if not entered then return terminal.fail(("cannot enter %s: %s"):format(folder, problem)) end
  -- A test may require the application's modules.
  package.path = package.path .. ";./?.lua;./?/init.lua"
  rawset(_G, "arg", table.move(args.arg, 1, #args.arg, 2, { [0] = "m2m test", target }))
  io.stdout:setvbuf "line"
  -- busted exits with the number of failures, of which 256 would pass for none.
  local exit = os.exit
  rawset(os, "exit", function(status, ...)
    if status ~= nil and status ~= true and status ~= 0 then status = terminal.FAILURE end
    exit(status, ...)
  end)
  require "busted.runner" { standalone = false }
  return terminal.SUCCESS
end

return test
