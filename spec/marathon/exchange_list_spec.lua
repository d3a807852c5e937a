local exchange_list = require "m2m.marathon.exchange.list"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"
local uv = require "luv"

local function read(content)
  return exchange_list.from("test", support.file("list.csv", content))
end

describe("an exchange list in CSV", function()
  local PLAIN = 'index,name,type,access,unit,min,max,escape,description\n'
    .. '100,tank.level,Si,r,°C,-0.5,1234.5,,"Level, as ""seen""\nfrom above"\n1001,note,St,rw,,,,yes,\'=1+1\n'
  local ROWS = {
    { index = 100, name = "tank.level", type = "f32", writable = false, unit = "°C", min = -0.5, max = 1234.5,
      doc = 'Level, as "seen"\nfrom above' },
    { index = 1001, name = "note", type = "string", writable = true, escape = true, doc = "=1+1" },
  }

  local function utf16(text, unit)
    return (text:gsub(utf8.charpattern, function(character) return unit:pack(utf8.codepoint(character)) end))
  end

  local function french(separator)
    return (([[
Boiler B-17; exchange list|||

 INDEX |Notes|Name|TYPE|Access|Unit|Min|Max|Escape|Description|
1 001||note|string|R/W||||Yes|'=1+1|
|||||||||
# retired: 102
100,0|x| tank.level |SINGLE|R|°C|−0,5|1.234,5||"Level, as ""seen""
from above"|]]):gsub("|", separator))
  end

  it("gives the same rows however a spreadsheet saved it", function()
    local forms = {
      PLAIN, "\u{FEFF}" .. PLAIN:gsub("\n", "\r\n"), PLAIN:gsub("\n", "\r"), "sep=,\n" .. PLAIN .. ",,,\n\n",
      utf16("\u{FEFF}" .. PLAIN, "<I2"), utf16("\u{FEFF}" .. PLAIN, ">I2"), utf16(PLAIN, "<I2"),
      PLAIN:gsub("%-0.5,1234.5", '"-0,5","1234,5"'), PLAIN:gsub("1234.5", '"1,234.5"'):gsub("1001", '"1,001"'),
      PLAIN:gsub("1001", "1.001"):gsub("\n100,", "\n100.000,"), french ";", french "\t", french "|",
    }
    for i = 1, #forms do assert.same(ROWS, read(forms[i]), forms[i]) end
    assert.same({}, support.logged)
    assert.same(ROWS, read((PLAIN:gsub("°", "\xb0"))))
    assert.matches("list.csv:2: it is not UTF-8", support.take_log(), 1, true)
  end)

  it("is refused with the line and the cause", function()
    local header = "title\nindex,name,type,access,min,max,escape\n"
    local cases = {
      ["#REF!,a"] = ":3: index '#REF!' is not a number",
      ["1x,a"] = ":3: index '1x' is not a number", ["65536,a"] = ":3: index '65536' is not a whole number",
      ["100,a b"] = ":3: name 'a b' is not a path", ["100,a,float"] = ":3: type 'float' is not one of Bo",
      ["100,a,Si,maybe"] = ":3: access 'maybe' is not r or rw", ["100"] = ":3: it has no name",
      ["100,a\n\n100,b"] = ":5: index 100 is also on line 3", ["100,a.b\n101,a"] = ":4: the name 'a' clashes with that on line 3",
      ["100,a,Si,r,2,1"] = ":3: min is above max", ["100,a,St,r,1"] = ":3: min and max need a numeric type",
      ['100,a,Si,r,"1,500"'] = ":3: min '1,500' may have a decimal mark or a thousands separator",
      ["100,a,Si,r,0,5,90,"] = ":3: escape '90' is not yes or no", ["100,a,,,,,,x"] = ":3: it has more cells than the header",
      ['100,"a\n101,b'] = ":3: its quotes do not match", [""] = ":2: there are no rows below the header",
    }
    for rows, message in pairs(cases) do assert.matches(message, support.fails("malformed", read(header .. rows)), 1, true) end
    assert.same({ { index = 1000, name = "Index", doc = "#1" } }, read "doc,index,name\n#1,1.000,Index\n")
    assert.matches("no header row", support.fails("malformed", read "100,a\n"))
    assert.matches("save it as CSV", support.fails("malformed", read "PK\3\4"))
    assert.matches(":1: two columns", support.fails("malformed", read "index,name,path\n"))
  end)
end)

describe("m2m check", function()
  local SCRIPT = [[
    local m2m, marathon = require "m2m", require "m2m.marathon"
    local tree = m2m.tree {
      ["@x.level"] = { type = "f32", value = 1, min = -0.5, unit = "°C", doc = 'a|b <i>, "c"' },
      text = { type = "string", get = error, set = error, writable = true, doc = "=1+1" }, go = { command = error },
    }
    print "noise"
    assert(marathon.serve(tree, { exchange = { [100] = "@x.level", [101] = { path = "text", escape = true } } }))
  ]]

  local function check(source, ...)
    return process.m2m("check", support.file("script.lua", source), ...):wait()
  end

  it("prints the tree and the list as a table, Markdown or JSON", function()
    assert.same({ 0, [[
Tree

path      type    access  value  unit  min   description
@x.level  f32     r       1.0    °C    -0.5  a|b <i>, "c"
go                call
text      string  rw                         =1+1

Exchange list of udp://127.0.0.1:8384

index  name      type  access  unit  min   escape  description
100    @x.level  Si    r       °C    -0.5          a|b <i>, "c"
101    text      St    rw                  yes     =1+1
]], "noise\n" }, { check(SCRIPT) })
    assert.matches('| 100 | @x.level | Si | r | °C | -0.5 |  | a\\|b \\<i\\>, "c" |\n',
      select(2, check(SCRIPT, "--format", "markdown")), 1, true)
    local last = require("cjson").decode(select(2, check(SCRIPT, "--json")):match "([^\n]*)\n$")
    assert.same({ "index", 101, "St", true }, { last.kind, last.index, last.type, last.escape })
  end)

  it("prints CSV that runs nothing in a spreadsheet, and that reads back", function()
    local _, out = check(SCRIPT, "--csv")
    assert.equal("index,name,type,access,unit,min,max,escape,description\n"
      .. [[100,'@x.level,Si,r,°C,-0.5,,,"a|b <i>, ""c"""]] .. "\n101,text,St,rw,,,,yes,'=1+1\n", out)
    local rows = read(out)
    assert.same({ "@x.level", 'a|b <i>, "c"', "=1+1" }, { rows[1].name, rows[1].doc, rows[2].doc })
    local two = SCRIPT .. 'marathon.serve(tree, { exchange = { [17] = { writable = true } } })'
    assert.matches("has 2 MarathonTP servers; choose", select(3, check(two, "--csv")))
    local twice = SCRIPT:gsub('"@x.level", %[101%]', '"text", [101]')
    assert.equal("text_101", read((select(2, check(twice, "--csv"))))[2].name)
    assert.matches("\n17,timeout,USh,rw,ms,1000,", select(2, check(two, "--csv", "--server", "2")))
  end)

  it("opens no socket or line, writes no state, and fires no timer", function()
    local listener, udp, state = raw.listen(), raw.udp(), require("m2m.state.directory").chosen
    local status, out, err = check(SCRIPT .. [[
      local tcp, udp = ...
      local uv, m3da, mmp = require "luv", require "m2m.m3da", require "m2m.mmp"
      local function descriptors()
        local count = 0
        for _ in uv.fs_scandir_next, uv.fs_scandir "/proc/self/fd" do count = count + 1 end
        return count
      end
      local before = descriptors()
      assert(marathon.serve(tree, { listen = { udp, "serial:///dev/none" } }))
      assert(m3da.listen(tcp) and mmp.broker { listen = tcp })
      assert(m3da.uplink(tree, { server = tcp, id = "a" }):push("p", {}))
      mmp.expose(tree, assert(mmp.connect(tcp, { name = "a" })))
      assert(not marathon.connect(udp):read { 0 })
      assert(descriptors() == before)
      m2m.after(0, function() os.exit(3) end)
      m2m.run()
      while true do m2m.sleep(60) end]], "--", listener.address, udp.address)
    assert.equal(0, status, err)
    assert.matches("Exchange list of " .. udp.address .. " and serial:///dev/none", out, 1, true)
    assert.is_true(udp:is_silent() and not listener.waiting[1] and not uv.fs_stat(state .. "/child"))
  end)

  it("refuses an address that only tests have, as m2m run does", function()
    local status, _, err = check "require('m2m.m3da').listen 'memory://a'"
    assert.equal(1, status)
    assert.matches("bad address", err)
  end)

  it("gives the file and line of a mistake", function()
    local status, out, err = check "\nrequire('m2m.marathon').serve(require('m2m').tree(), { exchange = { [100] = 'x' } })"
    assert.same({ 1, "" }, { status, out })
    assert.matches("script.lua:2: marathon.serve: exchange[100]: 'x' is not in the tree", err, 1, true)
  end)
end)
