-- Short texts: cron lines, addresses, paths, HTTP targets, MQTT topics, SMS and what modems say.

local Dialogue = require "m2m.net.modem.dialogue"
local Parts = require "m2m.net.modem.parts"
local Schedule = require "m2m.loop.cron.schedule"
local Topics = require "m2m.fleet.bridge.topics"
local address = require "m2m.net.address"
local paths = require "m2m.tree.path"
local pdu = require "m2m.net.modem.pdu"
local read_cron = require "m2m.loop.cron.line"
local request = require "m2m.fleet.bridge.request"
local support = require "fuzz.support"
local target = require "m2m.fleet.http.target"
local text = require "m2m.base.text"

local explained, same = support.explained, support.same

local function check_cron(line, options)
  local fields = explained(read_cron(line))
  -- A rare date takes long to find, so few inputs ask for the next one.
  if not fields or options ~= 255 then return end
  local time = Schedule.new(fields):next(os.time())
  local date = os.date("*t", time)
  assert(time > os.time() and fields.minutes[date.min] and fields.hours[date.hour] and fields.months[date.month])
end

local RULES = { schemes = { "tcp", "udp", "unix", "serial", "sms" }, port = 4096 }

local function check_address(source)
  local parsed = explained(address.parse(source, RULES))
  if not parsed then return end
  if parsed.line then parsed.line.pin = nil end -- which is never shown
  same(address.parse(address.format(parsed), RULES), parsed)
end

local function check_path(source)
  local canonical = paths.canonical(source)
  same(paths.canonical(canonical), canonical)
  local parent, key = paths.split(source)
  if not paths.is_valid(source) then return end
  same({ canonical, paths.join(parent, key) }, { source, source })
  assert(parent == "" or paths.is_valid(parent))
  same(paths.join(parent, paths.below(parent, source)), source)
end

local function percent(bytes)
  return (text.hex(bytes):gsub("..", "%%%0"))
end

local function check_target(source)
  local path, query = target.split(source)
  same(#query > 0 and path .. "?" .. query or path, (source:gsub("^([^?]*)%?$", "%1")))
  target.unescape(path)
  local parameters, pieces = explained(target.parameters(query)), {}
  for name, value in pairs(parameters or {}) do pieces[#pieces + 1] = percent(name) .. "=" .. percent(value) end
  same(target.parameters(table.concat(pieces, "&")), parameters or {})
end

local topics = Topics.new "m2m"

local function check_topic(source)
  local topic, payload = source:match "^([^\n]*)\n?(.*)$"
  local wanted = topics:parse("m2m/devices/" .. topic)
  if wanted then explained(request.parse(wanted, payload)) end
  -- Any id and any path make a topic that MQTT can carry, and that names them again.
  local published = topics:value(topic, payload)
  assert(utf8.len(published) and not published:find "[%c+#]" and not topics:parse(published))
  local again = topics:parse((published:gsub("^(m2m/devices/[^/]*)/values/", "%1/set/")))
  same({ again.device, again.path }, { topic, payload })
end

local function check_pdus(bytes)
  local parts = Parts.new()
  for piece in bytes:gmatch "[^\xff]+" do
    local part = pdu.read(text.hex(piece))
    if part then parts:add(part, 0) end
  end
  local part = pdu.read(text.hex(bytes))
  assert(not part or type(part.number) == "string" and type(part.data) == "string")
end

--- What the network makes of a submitted PDU: the number is now the sender's, and there is a time stamp.
local function delivery(digits)
  local flags, number, coding, rest = digits:match "^00(..)..(0891........)(....)(.*)$"
  return ("00%02X%s%s62211221000000%s"):format(tonumber(flags, 16) & 0x40 | 4, number, coding, rest)
end

local function check_sms(data, options)
  local is_text, parts, joined = options & 1 == 1, Parts.new(), nil
  if is_text then data = data:gsub("[^%w+/=]", "") end
  for _, digits in ipairs(pdu.submit("+15550001", data, is_text, options)) do
    joined = parts:add(assert(pdu.read(delivery(digits))), 0)
  end
  same(joined, data)
end

local function hear(pieces, options)
  local heard = {}
  local function noter(name)
    return function(...) heard[#heard + 1] = { name, ... } end
  end
  local dialogue = Dialogue.new {
    write = noter "write", on_stored = noter "stored", on_pdu = noter "pdu", on_restart = noter "restart",
  }
  dialogue.expects_echo = options & 2 == 0
  dialogue:ask("AT", options & 1 == 1 and "00" or nil, { resolve = function(_, messages, problem)
    for _, message in ipairs(messages or {}) do assert(math.type(message.index or 0) == "integer") end
    noter "outcome"(messages or problem)
  end })
  for _, piece in ipairs(pieces) do dialogue:receive(piece) end
  return heard
end

local function check_modem(bytes, options, cuts)
  support.cut_anywhere(bytes, cuts, function(pieces) return hear(pieces, options) end)
end

local function delivered(data, is_text)
  local pdus = pdu.submit("+15550001", data, is_text, 9)
  for i, digits in ipairs(pdus) do pdus[i] = text.unhex(delivery(digits)) end
  return table.concat(pdus, "\xff")
end

return support.target {
  { run = check_cron, options = { 0, 255 }, seeds = {
    "*/15 8-18 1,15 jan-Mar fri-sun", "@weekly", "0 0 29 2 *", "5/10 * 31 2,4 7",
  } },
  { run = check_address, seeds = {
    "tcp://host.example:80/", "udp://[fe80::1%eth0]", ":0", "unix:///run/bus",
    "serial:///dev/ttyS0?baud=19200&parity=even&bits=7&stop=2&flow=rtscts", "sms:///dev/m?to=%2B155&format=text",
    "sms:///dev/m?pin=1234&baud=9600",
  } },
  { run = check_path, seeds = { "@sys.update", "input[1][20].value", ".a..b-c_." } },
  { run = check_target, seeds = { "/api/devices/a%2Fb/history?path=a.b&from=1+2&empty&x=%00" } },
  { run = check_topic, seeds = {
    'd%2F1/command\n{"path": "a", "body": {"n": 1}, "ttl": 5, "key": "k"}', "%/set/a/b%2E\n21.5",
    "\u{85}\u{FFFF}/set/a\nON.\xff..",
  } },
  { run = check_pdus, seeds = {
    delivered("hello", true), delivered(("x"):rep(150), false),
    text.unhex "004405D0C1610008622112210000000B06080400090101004100E9", -- from a name, in UCS-2
  } },
  { run = check_sms, seeds = { "DA3B", ("0123456789"):rep(17) }, options = { 0, 1 } },
  { run = check_modem, options = { 0, 1, 2 }, seeds = {
    'AT\r\r\n+CMGL: 1,0,,23\r\n0011AA\r\n+CMTI: "SM",3\r\n\r\nOK\r\n', "\r\n> \r\n+CMS ERROR: 500\r\nRDY\r\n",
    "+CMT: ,23\r\n0011AA\r\n+CMGR: 0,,23\r\n00\r\nOK\r\n", "+CMT: ,23\r\n" .. ("0"):rep(1020) .. "\r\n",
    "+CMGL: 99999999999999999999,0,,23\r\n00\r\nOK\r\n",
  } },
}
