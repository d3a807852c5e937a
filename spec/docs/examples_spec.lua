-- Runs the code in the docs, a page at a time and in order, as a reader would. Each page has a new folder, and a
-- network of its own with only loopback, where every default port is free.
--
-- A block of Lua that starts with `-- NAME.lua` is saved under that name, or with `, continued` added to it.
-- Any other that requires m2m is a program, and is run. The rest are fragments, and are only compiled.
--
-- A line of `sh` is run, unless it needs the machine or the network: it uses a program that shell.lua does not list,
-- a host other than 127.0.0.1, an absolute path outside /tmp, or a broadcast. Then it is only parsed, by bash and by
-- m2m's own parser. What keeps running does so until the next heading, unless that is a numbered step.
--
-- Text after `-->` in a program, or on a `#>` line below a command, must be in what it prints.

local files = require "spec.support.text_files"
local m3da = require "m2m.m3da"
local markdown = require "spec.docs.markdown"
local mmp = require "m2m.mmp"
local parser = require("m2m.cli").parser {}
local process = require "spec.support.process"
local shell = require "spec.docs.shell"
local support = require "spec.support"
local uv = require "luv"

local BOILER = "run 'cp examples/boiler.lua .'"
local FLEET = [[start 'm2m fleet'; run 'm2m m3da send 127.0.0.1 --id boiler-17 boiler temperature=61.5']]

local function quote(text)
  return "'" .. text:gsub("'", [['\'']]) .. "'"
end

local function capture(bytes)
  return ("printf '%s' >capture.bin"):format(bytes:gsub(".", function(byte) return ("\\x%02x"):format(byte:byte()) end))
end

-- What a section takes for granted, in the terms of terminals.sh.
local GIVEN = {
  ["docs/embedding.md#building"] = "export PKG_CONFIG_PATH=build/lib/pkgconfig LD_LIBRARY_PATH=build/lib",
  ["docs/field.md#running-in-the-field"] = BOILER .. "; run 'm2m keygen fleet'",
  ["docs/fleet.md#who-gets-in"] = FLEET,
  ["docs/fleet.md#commands"] = "start 'm2m fleet'",
  ["docs/fleet.md#updates"] = "start 'm2m fleet'; " .. BOILER,
  ["docs/fleet-api.md#the-fleet-servers-http-api"] = FLEET,
  ["docs/fleet-api.md#routes"] = "start 'm2m fleet'; " .. BOILER
    .. "; run 'm2m keygen fleet && package=$(m2m sign boiler.lua --key fleet.key --version 2)'",
  ["docs/fleet-mqtt.md#the-mqtt-bridge"] =
    [[printf 'user root\nlistener 1883 127.0.0.1\nallow_anonymous true\n' >broker.conf
      start 'PATH=$PATH:/usr/sbin mosquitto -c broker.conf']],
  ["docs/http.md#http-requests"] = "export no_proxy=127.0.0.1; " .. FLEET,
  ["docs/m3da.md#m3da"] = capture(m3da.encode { header = { id = "boiler-17" }, messages = { { path = "boiler" } } }),
  ["docs/m3da.md#saving-bytes"] = BOILER,
  ["docs/mmp.md#mmp"] = capture(mmp.encode { type = "CONTERM", argument = "CLEAN", payloads = {} }),
  ["docs/mmp.md#trees-on-the-bus"] =
    "start 'm2m mmp broker --listen unix:///tmp/bus'; start 'm2m run examples/bus/heater.lua -- unix:///tmp/bus'",
  ["docs/updates.md#script-updates"] = BOILER,
}

local function file_of(block)
  return block.text:match "^%-%- ([%w_]+%.lua)(,?)"
end

local function step(kind, line, prints)
  local words = { kind == "started" and "start" or "run", quote(line) }
  for _, text in ipairs(prints) do words[#words + 1] = quote(text) end
  return table.concat(words, " ")
end

local function lua_steps(block)
  local name, continued = file_of(block)
  if not (name or block.text:find 'require[ (]*"m2m') then return {} end
  local steps = { ("printf %%s %s %s%s"):format(quote(block.text), continued == "," and ">>" or ">", name or "program.lua") }
  if name then return steps end
  local prints = {}
  for text in block.text:gmatch "%-%-> ([^\n]+)" do prints[#prints + 1] = text end
  local keeps_running = block.text:find "m2m%.run%(%)" and not block.text:find "m2m%.stop%(%)"
  steps[2] = step(keeps_running and "started" or "run", "m2m run program.lua", prints)
  return steps
end

local function shell_steps(block)
  local steps = {}
  for _, command in ipairs(shell.commands(block.text)) do
    if command.kind ~= "parsed" then steps[#steps + 1] = step(command.kind, command.line, command.prints) end
  end
  return steps
end

local STEPS = { lua = lua_steps, sh = shell_steps }

--- Gives the lines of bash that follow a page, and takes what they use from GIVEN.
local function script_of(path, blocks)
  local lines, section = {}, nil
  for _, block in ipairs(blocks) do
    local steps = STEPS[block.language] and STEPS[block.language](block) or {}
    if steps[1] and block.anchor ~= section then
      section = block.anchor
      if lines[1] and not block.heading:find "^%d+%. " then lines[#lines + 1] = "close_terminals" end
      lines[#lines + 1], GIVEN[path .. "#" .. section] = GIVEN[path .. "#" .. section], nil
    end
    table.move(steps, 1, #steps, #lines + 1, lines)
  end
  return lines
end

local function follow(lines)
  local home = support.folder()
  assert(uv.fs_symlink(support.BUILD, home .. "/build"))
  assert(uv.fs_symlink(uv.cwd() .. "/examples", home .. "/examples"))
  local script = files.read "spec/docs/terminals.sh" .. table.concat(lines, "\n"):gsub("/tmp/", home .. "/")
  local env = { HOME = home, TMPDIR = home, PATH = support.BUILD .. "/bin:" .. os.getenv "PATH" }
  for name in pairs(uv.os_environ()) do
    if name:find "^M2M_" or name:find "^LUA_" or name:find "^XDG_" or name:find "DISPLAY$" or name:find "^MAKE" then
      env[name] = false
    end
  end
  env.M2M_STATE = false
  local status, _, err = process.start {
    "unshare", "--map-root-user", "--net", "bash", support.file("page.sh", script .. "\nclose_terminals\n"),
    cwd = home, env = env,
  }:wait(90)
  assert(status == 0, err)
end

local function obstacle()
  if os.getenv "M2M_SANITIZED" then return "the docs run other programs, which are not built for the sanitizers" end
  if process.start { "unshare", "--map-root-user", "--net", "true" }:wait() ~= 0 then
    return "network namespaces are not allowed here"
  end
end

local function parse_usage(line)
  for _, words in ipairs(shell.split(line)) do
    if words[1] == "sudo" then table.remove(words, 1) end
    -- Options such as --help would end this process.
    if words[1] == "m2m" and (words[2] or ""):find "^%a" and words[#words] ~= "--help" then
      local parsed, problem = parser:pparse { table.unpack(words, 2) }
      assert(parsed, ("%s: %s"):format(line, problem))
    end
  end
end

local function compile(path, block)
  local where = ("%s:%d"):format(path, block.line)
  if block.language == "lua" then return assert(load(block.text, "=" .. where)) end
  if block.language ~= "sh" then return end
  local status, _, err = process.start { "bash", "-n", "-c", block.text, where, env = { LD_PRELOAD = false } }:wait()
  assert(status == 0, err)
  for _, command in ipairs(shell.commands(block.text)) do
    if command.kind == "parsed" then parse_usage(command.line) end
  end
end

describe("the code", function()
  for _, path in ipairs(markdown.paths()) do
    local blocks = markdown.read(path).blocks
    local lines = script_of(path, blocks)
    if blocks[1] then
      it("in " .. path .. " compiles", function()
        for _, block in ipairs(blocks) do compile(path, block) end
      end)
    end
    if lines[1] then
      it("in " .. path .. " runs", function()
        local reason = obstacle()
        if reason then return pending(reason) end
        follow(lines)
      end)
    end
  end

  it("is still in each section that is given something", function()
    assert.same({}, GIVEN)
  end)

  it("in the tutorial is all run, but for the build", function()
    local left = {}
    for _, block in ipairs(markdown.read("docs/tutorial.md").blocks) do
      for _, command in ipairs(block.language == "sh" and shell.commands(block.text) or {}) do
        if command.kind == "parsed" then left[#left + 1] = command.line end
      end
      if block.language ~= "sh" and not file_of(block) then left[#left + 1] = block.text end
    end
    assert.same({ "make fleet" }, left)
  end)
end)
