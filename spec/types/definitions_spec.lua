-- The definitions in types/ hold the public names of spec/release/names.txt, and no others.

local definitions = require "spec.types.definitions"
local files = require "spec.support.text_files"

-- For each kind of line in names.txt, the class that defines each of its owners.
local MODULES = {
  m2m = "m2m", ["m2m.log"] = "m2m.Log", ["m2m.bysant"] = "m2m.bysant", ["m2m.xtea"] = "m2m.xtea",
  ["m2m.json"] = "m2m.json", ["m2m.marathon"] = "m2m.marathon", ["m2m.m3da"] = "m2m.m3da", ["m2m.mmp"] = "m2m.mmp",
  ["m2m.http"] = "m2m.http", ["m2m.net"] = "m2m.net", ["m2m.process"] = "m2m.process", ["m2m.modbus"] = "m2m.modbus",
  ["m2m.test"] = "m2m.test",
}
local OBJECTS = {
  simulation = "m2m.test.Simulation", ["test-device"] = "m2m.test.Device", ["test-stream"] = "m2m.test.Stream",
  ["test-program"] = "m2m.test.Program", ["test-site"] = "m2m.test.Site",
  tree = "m2m.Tree", task = "m2m.Task", watcher = "m2m.Watcher",
  ["after-timer"] = "m2m.Timer", ["every-timer"] = "m2m.Timer", ["cron-timer"] = "m2m.Timer",
  queue = "m2m.Queue", lock = "m2m.Lock", hold = "m2m.Hold", stream = "m2m.net.Stream", ["net-server"] = "m2m.net.Server",
  socket = "m2m.net.Socket", process = "m2m.process.Process", ["process-result"] = "m2m.process.Result",
  decoder = "m2m.bysant.Decoder", cipher = "m2m.xtea.Cipher",
  ["marathon-server"] = "m2m.marathon.Server", ["marathon-client"] = "m2m.marathon.Client", mirror = "m2m.marathon.Mirror",
  ["modbus-client"] = "m2m.modbus.Client", ["modbus-mirror"] = "m2m.modbus.Mirror", ["modbus-server"] = "m2m.modbus.Server",
  uplink = "m2m.m3da.Uplink", report = "m2m.m3da.Report", stats = "m2m.m3da.Stats",
  ["m3da-server"] = "m2m.m3da.Server", command = "m2m.m3da.Command",
  broker = "m2m.mmp.Broker", ["mmp-client"] = "m2m.mmp.Client", exposure = "m2m.mmp.Exposure", mount = "m2m.mmp.Mount",
}
local OPTIONS = {
  ["test.load"] = "m2m.test.LoadOptions", ["simulation:modbus"] = "m2m.test.ModbusOptions",
  ["simulation:process"] = "m2m.test.Outcome", ["simulation:http"] = "m2m.test.Response",
  ["http.request"] = "m2m.http.RequestOptions", ["http.request tls"] = "m2m.http.Tls",
  ["m2m.tree"] = "m2m.TreeOptions", leaf = "m2m.Leaf", ["tree:mount"] = "m2m.MountHandler", ["tree:watch"] = "m2m.WatchOptions",
  ["m2m.cron"] = "m2m.CronOptions",
  ["m2m.queue"] = "m2m.QueueOptions", ["net.connect"] = "m2m.net.ConnectOptions", ["net.listen"] = "m2m.net.ListenOptions",
  ["net.datagram"] = "m2m.net.DatagramOptions", ["process.run"] = "m2m.process.RunOptions",
  ["process.start"] = "m2m.process.StartOptions",
  ["bysant.encode"] = "m2m.bysant.EncodeOptions", ["bysant.decode"] = "m2m.bysant.DecodeOptions",
  ["bysant.decoder"] = "m2m.bysant.DecoderOptions", ["bysant.object"] = "m2m.bysant.Class",
  ["modbus.connect"] = "m2m.modbus.ConnectOptions", ["modbus.mirror"] = "m2m.modbus.MirrorOptions",
  ["modbus.serve"] = "m2m.modbus.ServeOptions", ["modbus map"] = "m2m.modbus.Entry",
  ["modbus-client:read"] = "m2m.modbus.Read", ["modbus-client:write"] = "m2m.modbus.Write",
  ["modbus-client:request"] = "m2m.modbus.Request",
  ["marathon.serve"] = "m2m.marathon.ServeOptions", ["marathon.serve exchange"] = "m2m.marathon.Reference",
  ["marathon.connect"] = "m2m.marathon.ConnectOptions", ["marathon.discover"] = "m2m.marathon.DiscoverOptions",
  ["marathon.mirror"] = "m2m.marathon.MirrorOptions", ["marathon.mirror exchange"] = "m2m.marathon.MirrorEntry",
  ["marathon.encode"] = "m2m.marathon.EncodeOptions", ["marathon.encode frame"] = "m2m.marathon.Frame",
  ["marathon.decode"] = "m2m.marathon.DecodeOptions",
  ["m3da.uplink"] = "m2m.m3da.UplinkOptions", ["m3da.uplink policies"] = "m2m.m3da.Policy", shortcuts = "m2m.m3da.Shortcuts",
  ["uplink:push"] = "m2m.m3da.PushOptions", ["uplink:report"] = "m2m.m3da.ReportOptions",
  ["uplink:flush"] = "m2m.m3da.FlushOptions", ["server:update"] = "m2m.m3da.UpdateOptions",
  ["m3da.listen"] = "m2m.m3da.ListenOptions", ["m3da.listen credentials"] = "m2m.m3da.Credentials",
  ["m3da.encode"] = "m2m.m3da.Envelope", ["m3da.encode messages"] = "m2m.m3da.Message",
  ["m3da.encode responses"] = "m2m.m3da.Response", ["m3da.decode"] = "m2m.m3da.Limits",
  ["mmp.broker"] = "m2m.mmp.BrokerOptions", ["mmp.connect"] = "m2m.mmp.ConnectOptions",
  ["client:query"] = "m2m.mmp.Filter", ["mmp.mount"] = "m2m.mmp.MountOptions", ["mmp.encode"] = "m2m.mmp.Packet",
}
local KINDS = {
  lua = { owners = MODULES, pattern = "^(.*)%.(.*)$" },
  method = { owners = OBJECTS, pattern = "^(.*):(.*)$", member = "method" },
  field = { owners = OBJECTS, pattern = "^(.*)%.(.*)$", member = "field" },
  option = { owners = OPTIONS, pattern = "^(.*) ([^ =]*)=?(.*)$", member = "field" },
}

-- What the reference promises and names.txt has no line for: mostly the tables that m2m hands to a script.
local ONLY_IN_REFERENCE = {
  m2m = "log",
  ["m2m.Caller"] = "protocol peer authenticated sender",
  ["m2m.http.Response"] = "status headers body",
  ["m2m.Description"] = "type access unit",
  ["m2m.bysant.Object"] = "class fields definition",
  ["m2m.marathon.Variable"] = "name escape",
  ["m2m.marathon.Device"] = "address identifier security crc",
  ["m2m.m3da.Received"] = "device path ticket body",
  ["m2m.mmp.Identity"] = "name host priority",
}

local classes, aliases = definitions.read()

--- The lines of names.txt that are about Lua, each as {line, kind, owner, name, choice, member}.
local function public_names()
  local names = {}
  for line in io.lines "spec/release/names.txt" do
    local word, rest = line:match "^(%S+) (.*)$"
    local kind = KINDS[word]
    if kind then
      local owner, name, choice = rest:match(kind.pattern)
      local class = classes[kind.owners[owner]]
      local member = class and definitions.members(class)[name]
      table.insert(names, { line = line, kind = kind, owner = owner, name = name, choice = choice, member = member })
    end
  end
  assert(#names > 300, "names.txt was misread")
  return names
end

local function is_defined(public)
  if public.owner:find "://$" then return aliases["m2m.Address"].doc:find("`" .. public.name .. "`", 1, true) end
  local member = public.member
  if not member or member.kind ~= (public.kind.member or member.kind) then return false end
  return (public.choice or "") == "" or definitions.add_choices({}, member.type, aliases)[public.choice]
end

local function assert_none(found, complaint)
  table.sort(found)
  assert(#found == 0, complaint .. ":\n" .. table.concat(found, "\n") .. "\n")
end

describe("the definitions for editors", function()
  it("have every public function, method, field, option and choice", function()
    local missing = {}
    for _, public in ipairs(public_names()) do
      if not is_defined(public) then table.insert(missing, public.line) end
    end
    assert_none(missing, "Define these in types/, and name any new class at the top of this spec")
  end)

  it("have no name or choice that is not public", function()
    local promised, extra, reference = {}, {}, files.read "docs/reference.md"
    for _, public in ipairs(public_names()) do
      if public.member then
        promised[public.member] = promised[public.member] or {}
        if (public.choice or "") ~= "" then promised[public.member][public.choice] = true end
      end
    end
    for class, names in pairs(ONLY_IN_REFERENCE) do
      for name in names:gmatch "%S+" do
        assert.matches("`[^`]*%f[%w_]" .. name .. "%f[^%w_]", reference)
        promised[assert(classes[class].members[name], class .. " lacks " .. name)] = {}
      end
    end
    for class_name, class in pairs(classes) do
      for name, member in pairs(class.members) do
        if not promised[member] then
          table.insert(extra, class_name .. " " .. name)
        elseif next(promised[member]) then
          for choice in pairs(definitions.add_choices({}, member.type, aliases)) do
            if not promised[member][choice] then table.insert(extra, ("%s %s=%s"):format(class_name, name, choice)) end
          end
        end
      end
    end
    assert_none(extra, "These are not public")
  end)

  it("describe each name", function()
    local bare = {}
    for name, alias in pairs(aliases) do
      if alias.doc == "" then table.insert(bare, name) end
    end
    for class_name, class in pairs(classes) do
      if class.doc == "" then table.insert(bare, class_name) end
      for name, member in pairs(class.members) do
        if member.doc == "" then table.insert(bare, class_name .. " " .. name) end
      end
    end
    assert_none(bare, "These have no description")
  end)
end)
