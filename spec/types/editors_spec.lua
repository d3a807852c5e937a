-- What a user gets who installs the definitions and follows docs/editors.md.

local building = require "spec.support.building"
local cjson = require "cjson"
local files = require "spec.support.text_files"
local luals = require "spec.types.luals"
local markdown = require "spec.docs.markdown"
local support = require "spec.support"

local PRELUDE = [[
local m2m, m3da, mmp, marathon = require "m2m", require "m2m.m3da", require "m2m.mmp", require "m2m.marathon"
local bysant, xtea = require "m2m.bysant", require "m2m.xtea"
local tree = m2m.tree()
]]

-- Forms that the reference allows, and that no example has.
local SOUND = PRELUDE .. [[
local task <close> = m2m.spawn(function(n) return n end, 1)
m2m.after(1, function() return task:join() end):cancel()
tree:define("a", { get = function() return nil, "no sensor" end, set = function() end })
tree:watch("a", function(value) return tree:set("b", value) end)
tree:mount("m", { get = print, describe = function() end, watch = function(_, notify) notify("x", 1) end })
local value, position = bysant.decode(bysant.encode { bysant.null, bysant.list(), bysant.object(9, {}) })
bysant.decode(xtea.new(value):encrypt "12345678", { position = position })
marathon.serve(tree, { exchange = { [15] = { value = 2000 }, [100] = { path = "a" }, [101] = { name = "x", value = 1 } } })
local values, errors = assert(assert(marathon.connect("127.0.0.1", { crc = "auto" })):read { 100 })
print(values[100] + 1, errors[100])
local server = assert(m3da.listen({ "tcp://:0", "udp://:0" }, {
  credentials = function(id) if id == "a" then return { unsigned = true } end end, shortcuts = { "a.map", { version = 2 } },
  on_message = function(message, caller) print(m3da.encode { messages = { message } }, caller.peer) end,
}))
m3da.listen(nil, { store = server.store, credentials = { a = "secret", b = { password = "secret", cipher = "none" } } })
local bus = assert(mmp.connect(nil, { name = "a", priority = 2 }))
bus:on("ping", function(text, caller) return bus:send(caller.sender, "pong", text, 1, true) end)
bus:send(assert(bus:query { host = "h" }), "ping")
bus:broadcast(nil, "ping")
]]

local MISTAKES = {
  { 'tree:gett "x"', "undefined-field" },
  { 'm2m.every("10", print)', "param-type-mismatch" },
  { 'm3da.uplink(tree, { id = "a" })', "missing-fields" },
  { 'tree:define("x", { type = "f33" })', "assign-type-mismatch" },
  { 'm2m.tree { x = { type = "f33" } }', "assign-type-mismatch" },
  { 'local bus = mmp.connect(nil, { name = "a" }); bus:count()', "need-check-nil" },
  { 'marathon.serve(tree, { max_frame = "big" })', "assign-type-mismatch" },
  { 'm3da.listen(nil, { on_message = function(message) print(message.bdy) end })', "undefined-field" },
  { "xtea.new()", "missing-parameter" },
  { "print(tree.nodes)", "undefined-field" },
}

--- Adds the Lua blocks of a page to scripts, and gives those. One that is continued gets its later blocks too.
local function add_blocks(scripts, page)
  for _, block in ipairs(markdown.read(page).blocks) do
    local name = block.text:match "^%-%- ([%w_]+)%.lua"
    if block.language == "lua" and (name or block.text:find 'require "m2m') then
      local path = ("%s/%s.lua"):format(page, name or block.line)
      local is_continued = block.text:find "^[^\n]*, continued"
      scripts[path] = (is_continued and scripts[path] or "") .. block.text
    end
  end
  return scripts
end

--- Checks scripts against a fresh installation. Gives each warning as "path:line: code", in order.
local function warnings_of(scripts)
  local stage = support.folder()
  building.shell('make -s install-types PREFIX=/usr DESTDIR="$1"', stage)
  local settings = markdown.read("docs/editors.md").blocks[1].text
  scripts[".luarc.json"] = settings:gsub('"/usr/', '"' .. stage .. "/usr/")
  local folder = luals.write(scripts)
  luals.run(folder, {
    "env", "lua-language-server", "--check=.", "--check_out_path=" .. stage .. "/report.json",
    "--logpath=" .. stage .. "/log", "--metapath=" .. stage .. "/meta",
  })
  local warnings = {}
  for uri, diagnostics in pairs(cjson.decode(files.read(stage .. "/report.json"))) do
    local path = uri:match "/m2m%-spec%-%w+/(.*)":gsub("^%./", "")
    for _, diagnostic in ipairs(diagnostics) do
      table.insert(warnings, ("%s:%d: %s"):format(path, diagnostic.range.start.line + 1, diagnostic.code))
    end
  end
  table.sort(warnings)
  return warnings
end

describe("the installed definitions", function()
  luals.it("warn of each mistake, and of nothing in the examples, the docs' programs or a sound script", function()
    local scripts, expected = { ["sound.lua"] = SOUND }, {}
    for _, path in ipairs(files.find("examples", "*.lua")) do scripts[path] = files.read(path) end
    for _, page in ipairs(markdown.paths()) do add_blocks(scripts, page) end
    for _, page in ipairs { "README.md", "docs/tutorial.md" } do
      assert(next(add_blocks({}, page)), page .. " has no program")
    end
    for i, mistake in ipairs(MISTAKES) do
      local path = ("mistake_%02d.lua"):format(i)
      scripts[path], expected[i] = PRELUDE .. mistake[1], ("%s:4: %s"):format(path, mistake[2])
    end
    assert.equal(table.concat(expected, "\n"), table.concat(warnings_of(scripts), "\n"))
  end)

  building.it("are part of `make install` and of the rock, and go with `make uninstall`", "true", function()
    local rockspec = {}
    assert(loadfile("rockspec/m2m-scm-1.rockspec", "t", rockspec))()
    local in_rock = ("%s TYPESDIR=%s"):format(rockspec.build.install_target, rockspec.build.variables.TYPESDIR)
    for arguments, folder in pairs { install = "/at/share/m2m/types", [in_rock:gsub("%$%(PREFIX%)", "/at")] = "/at/types" } do
      assert.matches(folder, (building.shell('make -n PREFIX=/at BUILD="$1" ' .. arguments)), 1, true)
    end
    assert.equal("", (building.shell [[
      make -s install-types DESTDIR="$1/the stage"
      diff -r types "$1/the stage/usr/local/share/m2m/types"
      make -s uninstall DESTDIR="$1/the stage"
      find "$1/the stage" -name m2m]]))
  end)
end)
