-- Whole HTTP requests: their headers through the checks of site and token, and the rest through the
-- routes to a real store. Only libmicrohttpd is left out.

local Exchange = require "m2m.fleet.http.exchange"
local Fleet = require "m2m.fleet"
local clock = require "m2m.loop.clock"
local crypto = require "m2m.sys.crypto"
local jobs = require "m2m.loop.jobs"
local json = require "m2m.json"
local support = require "fuzz.support"

local DB = os.getenv "FUZZ_FOLDER" .. "/rest.db"
local TOKEN, PASSWORD = "the-token", "the-password"
local MAX_REQUESTS = 4

-- No chore comes due, so that an input does the same each time.
function clock.now() return clock.started end

local function nothing() end

package.loaded["m2m.fleet.http"] = {
  open = function(_, _, handler) return { address = "http://fuzz", count = 1, handler = handler } end,
}
local Api = require "m2m.fleet.api"

--- Stands in for the binding, and for a client that takes all at once and leaves an event stream early.
local Daemon = {}
Daemon.__index = Daemon

function Daemon:header(_, name) return self.headers[name:lower()] end

function Daemon:receive(_, limit)
  jobs.defer(function() self.exchange:on_progress(#self.body <= limit and self.body or nil) end, true)
end

function Daemon:respond(_, status, headers, body)
  assert(not self.status, "a second response")
  for _, value in pairs(headers) do assert(not value:find "[^ -~]", "a header is not plain text") end
  self.status, self.media, self.output = status, headers["Content-Type"], { body }
end

function Daemon:write(_, bytes)
  table.insert(self.output, bytes)
  jobs.defer(self.exchange.on_progress, self.exchange)
end

function Daemon:watch() jobs.defer(self.exchange.on_end, self.exchange) end

--- A request is `METHOD TARGET`, a line for each header, an empty line and the body.
local function parse(source)
  local head, body = source:match "^(.-)\n\n(.*)$"
  local method, target, lines = (head or source):match "^(%u+) ([^%z \n]*)(.*)$"
  local headers = {}
  for name, value in (lines or ""):gmatch "\n([%a-]+): ([^%z\n]*)" do
    headers[name:lower()] = headers[name:lower()] or value
  end
  return method and { method = method, target = target, headers = headers, body = body or "" }
end

local function call(api, request)
  local daemon = setmetatable(request, Daemon)
  local server = { daemon = daemon, set_deadline = nothing, run_soon = nothing }
  function server.drop() assert(daemon.exchange.ended, "a response was cut short") end
  daemon.exchange = Exchange.new(server, {}, request.method, request.target, request.body ~= "")
  api.server.handler(daemon.exchange)
  assert(daemon.status < 500, "the server failed")
  local output = table.concat(daemon.output)
  local answer = daemon.media == "application/json" and assert(json.decode(output))
  assert(daemon.status < 400 or answer.error ~= "" and answer.code:find "^[%l_]+$", "a failure has no cause")
  return daemon.status, output
end

--- The header, a script and a signature. Only a device checks that.
local PACKAGE = (">c7 B c8 i8 I4 s1"):pack("M2MUPDT", 1, "some key", 2, 6, "boiler") .. "return\1s"

local function fill(fleet)
  local times = { 1, 2, 2, 3.5, 1e9, 1e9, 2e9 }
  local values = { 1, 1.7e308, 1.7e308, true, "=\xff\n", { k = { 0 / 0 } }, ("x"):rep(300) }
  assert(fleet.keeper:take_batch { { device = "d", path = "s", body = { timestamp = times, v = values, ["\xff"] = 1 } } })
  assert(fleet:set_credentials("d", { registration_password = PASSWORD }))
  assert(fleet:send("d", "s", { v = 1 }, { key = "k" }))
  assert(fleet:start_update(PACKAGE, { "d", "\xff" }))
  assert(fleet:add_shortcut_map "version 1\nmessage.path {\n1 boiler\n}\n")
end

local fleet, image, commits

local function open(bytes)
  for _, suffix in ipairs { "-wal", "-shm" } do os.remove(DB .. suffix) end
  support.save(DB, bytes)
  return assert(Fleet.open { db = DB, listen = "tcp://127.0.0.1:0", max_devices = 4 })
end

local function has_changed() return fleet.store:condition().commits ~= commits end

--- Each input starts from the same database, which is opened anew only after a change.
local function restore()
  if not image then
    fleet = open ""
    fill(fleet)
    fleet:close()
    local file <close> = assert(io.open(DB, "rb"))
    image = file:read "a"
  elseif has_changed() then
    fleet:close()
  end
  if fleet.closed then fleet = open(image) end
  assert(fleet.store:settle()) -- a fleet notes the time as it starts
  commits = fleet.store:condition().commits
end

local function check_access(source, options)
  restore()
  local request, token = parse(source), options & 1 == 1 and TOKEN or nil
  if not request then return end
  local api = assert(Api.start(fleet, { http = "127.0.0.1:0", token = token, http_host = { "fleet.test:8443" } }))
  local status, headers = call(api, request), request.headers
  if status == 401 or status == 403 then return assert(not has_changed(), "a refused request made a change") end
  local host = (request.exchange.authority or headers.host or "localhost"):lower():gsub(":%d+$", ""):gsub("^%[(.*)%]$", "%1")
  assert(host == "localhost" or host == "fleet.test" or host == "::1" or host:find "^127%.[%d.]+$", "another host got in")
  local section = request.exchange.target:match "^/(%a+)"
  if status == 404 or section ~= "api" and section ~= "clients" and section ~= "metrics" then return end
  assert(not token or (headers.authorization or ""):find(TOKEN, 1, true), "it got in with no token")
  assert(headers["sec-fetch-site"] ~= "cross-site" and headers.origin ~= "null", "another site got in")
end

--- NULs part the requests, so that one can read what another has written.
local function check_routes(source)
  restore()
  local api, left = assert(Api.start(fleet, { http = "127.0.0.1:0" })), MAX_REQUESTS
  for piece in source:gmatch "[^%z]+" do
    local request, before = parse(piece), fleet.store:condition().commits
    if request then
      local _, output = call(api, request)
      assert(not output:find(PASSWORD, 1, true) or source:find(PASSWORD, 1, true), "a password came out")
      assert(not request.exchange:only_reads() or fleet.store:condition().commits == before, "a read made a change")
    end
    left = left - 1
    if left == 0 then break end
  end
  assert(fleet.store:settle() and fleet:health())
end

local DEVICE = "/api/v1/devices/d"

return support.target {
  { run = check_access, options = { 0, 1 }, seeds = {
    "GET /api/v1/info\nHost: [::1]:80\nAuthorization: Bearer the-token\nSec-Fetch-Site: same-origin",
    "GET /\nHost: 127.0.0.1\nSec-Fetch-Site: cross-site\nSec-Fetch-Dest: document",
    "HEAD http://fleet.test:8443/console/main.js?a\nHost: other.test\nOrigin: https://fleet.test:8443",
    "PUT /api/v1/devices/e/credentials\nHost: localhost:80\nReferer: http://localhost/#/\nAuthorization: bearer  the-token"
      .. "\nContent-Length: 2\nExpect: 100-continue\n\n{}",
    "DELETE /api/v1/devices/d\nOrigin: null\nContent-Length: 9999999\n\nx", "GET /healthz\nHost: 10.0.0.1",
  } },
  { run = check_routes, seeds = {
    "GET /api/v1/devices?search=D&limit=1&after=00\0GET /api/v1/devices/hex:FF\0GET /clients?_=1\0GET /metrics",
    "GET " .. DEVICE .. "/values?prefix=s.&limit=1&after=1\0GET /clients/d/data\0GET /api/v1/events?device=d",
    "GET " .. DEVICE .. "/history?path=s.v&from=1&to=3e9&order=desc&limit=2&after=40000000000000000000000000000003",
    "GET " .. DEVICE .. "/history?path=s.v&from=-1.5&to=9&buckets=3\0GET " .. DEVICE .. "/history.csv?path=s.v&order=asc",
    "POST " .. DEVICE .. '/commands\n\n{"path": "a.b", "body": {"n": [1.5, null], "m": {"k": "é"}}, "ttl": 9, "key": "k2"}'
      .. "\0DELETE /api/v1/commands/2\0GET " .. DEVICE .. "/commands?state=failed&after=999999999\0GET /api/v1/commands/1",
    "PUT " .. DEVICE .. '/credentials\n\n{"password": "p", "auth": "hmac-md5", "cipher": "aes-ctr-128"}\0GET ' .. DEVICE,
    "POST " .. DEVICE .. "/provisioning/reset\0DELETE " .. DEVICE .. "/credentials\0DELETE " .. DEVICE .. "\0GET /clients",
    ('POST /api/v1/updates\n\n{"package": "%s", "devices": ["d", {"hex": "00"}]}\0GET /api/v1/updates?limit=1&after=9')
      :format(crypto.to_base64(PACKAGE)),
    'POST /api/v1/shortcuts\n\n{"text": "version 2\\nmessage.path {\\n1 a.b\\n}"}\0GET /api/v1/shortcuts',
    "DELETE /api/v1/shortcuts/1\0GET /api/v1/updates/1\0GET /api/v1/openapi.json",
    'POST /clients/e/data\n\n{"settings": [{"key": "a.b", "value": 1}, {"key": "c.d", "value": {"e": []}}]}\0GET /clients',
    'POST /clients/e/security\n\n{"authentication": "HMAC_SHA1", "encryption": "AES_CBC_256", "password": "p"}',
  } },
}
