local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local process = require "spec.support.process"
local support = require "spec.support"

local WRITE = '{"settings": [{"key": "a.b", "value": 1}]}'

local function status_of(address, headers, target)
  return (http.call(address, "GET", target or "/clients", nil, headers))
end

local function bearer(token)
  return { Authorization = "Bearer " .. token }
end

local function refusal_to_start(...)
  local command = { process.M2M, "fleet", "--listen", "tcp://127.0.0.1:0", "--db", support.folder() .. "/f.db", ... }
  local status, _, complaint = process.start(command):wait()
  assert.not_equal(0, status)
  return complaint
end

describe("HTTP's token", function()
  it("is told from the other refusals by a code", function()
    local api = http.serve(fleets.open(), { token = "s3cret" })
    local function code_of(method, headers) return select(2, http.call(api.address, method, "/clients", nil, headers)).code end
    assert.equal("unauthorized", code_of "GET")
    assert.equal("forbidden", code_of("GET", { Host = "evil.example" }))
    assert.equal("method", code_of("PUT", bearer "s3cret"))
  end)

  it("guards every route but the health check and the console's files", function()
    local api = http.serve(fleets.open(), { token = "s3cret" })
    for _, route in ipairs(require("m2m.fleet.api.router").routes) do
      local status, _, headers = http.call(api.address, route.method, route.path:gsub("{%a+}", "1"), route.body and WRITE)
      assert.same(route.path == "/healthz" and { 200 } or { 401, "Bearer" }, { status, headers["www-authenticate"] })
    end
    for _, given in ipairs { "Bearer s3cre", "Bearer s3cret2", "Bearer S3CRET", "Bearer ", "Basic s3cret", "s3cret" } do
      assert.equal(401, status_of(api.address, { Authorization = given }), given)
    end
    assert.equal(401, status_of(api.address, {}, "/clients?token=s3cret"))
    assert.equal(200, status_of(api.address, { Authorization = "bearer s3cret" }))
    local status, _, headers = http.call(api.address, "GET", "/")
    assert.equal(200, status)
    assert.matches("default-src 'self'", headers["content-security-policy"], 1, true)
    assert.is_nil(support.take_log():find "s3cre")
  end)

  it("is needed to keep a connection that another client wants", function()
    local api = http.serve(fleets.open(), { token = "s3cret" })
    local daemon, stalled, strangers = api.server.daemon, 0, {}
    -- As if no client took its response, which really takes megabytes for each.
    api.server.daemon = setmetatable({ respond = function() stalled = stalled + 1 end }, { __index = function(_, name)
      return function(_, ...) return daemon[name](daemon, ...) end
    end })
    http.connect(api.address):send("GET", "/clients", nil, bearer "s3cret")
    support.eventually(function() return stalled == 1 end)
    for i, target in ipairs { "/", "/healthz", "/clients" } do
      strangers[i] = http.connect(api.address)
      strangers[i]:send("GET", target)
    end
    support.eventually(function() return stalled == 4 end)
    for _ = 1, 255 do http.connect(api.address):send("GET", "/clients", nil, bearer "s3cret") end
    for _, stranger in ipairs(strangers) do stranger.stream:await_end() end
    support.eventually(function() return stalled == 259 and api.server.count == 256 end)
  end)

  it("comes from a flag, a file or the environment", function()
    for _, arguments in ipairs {
      { "--token", "s3cret" }, { "--token-file", support.file("token", "s3cret\r\n") }, { env = { M2M_FLEET_TOKEN = "s3cret" } },
    } do
      local server = fleets.start(arguments)
      assert.same({ 401, 200 }, { status_of(server.http), status_of(server.http, bearer "s3cret") })
      assert.equal(0, (server:stop()))
      assert.is_nil(server.err:find "s3cret")
    end
  end)

  it("is needed off loopback, and cannot be empty", function()
    for _, where in ipairs { "0.0.0.0:0", "[::]:0", "0:0" } do
      assert.matches("needs a token", refusal_to_start("--http", where))
    end
    assert.matches("the token must be", refusal_to_start("--http", "127.0.0.1:0", "--token", ""))
    assert.matches("not HOST:PORT", refusal_to_start("--http", "8080"))
  end)
end)

describe("a page on another site", function()
  local fleet, api

  local function write(headers)
    return (http.call(api.address, "POST", "/clients/d/data", WRITE, headers))
  end

  before_each(function()
    fleet = fleets.open()
    api = http.serve(fleet, { http_host = { "Fleet.example.com", "proxy.example.com:8443" } })
  end)

  it("can neither read nor write", function()
    local port = api.address:match "%d+$"
    for _, headers in ipairs {
      { Origin = "http://evil.example" }, { Origin = "null" }, { Origin = "" }, { Origin = "http://127.0.0.1:1" },
      { Origin = api.address .. ".evil.example" }, { Origin = "http://localhost:" .. port },
      { Origin = "https://fleet.example.com:8443" }, { Origin = "https://proxy.example.com" },
      { Origin = "http://evil.example", ["Content-Type"] = "text/plain" },
      { Host = "evil.example:" .. port }, { Host = "evil.example:" .. port, Origin = "http://evil.example:" .. port },
      { Host = "127.0.0.1.evil.example" }, { Host = "localhost.evil.example" }, { Host = "0.0.0.0:" .. port },
      { ["Sec-Fetch-Site"] = "cross-site" }, { ["Sec-Fetch-Site"] = "same-site" },
      { ["Sec-Fetch-Site"] = "cross-site", ["Sec-Fetch-Dest"] = "document" },
    } do
      assert.same({ 403, 403 }, { status_of(api.address, headers), write(headers) }, select(2, next(headers)))
    end
    assert.equal(403, write { Referer = "http://evil.example/form", ["Content-Type"] = "text/plain" })
    local status, _, headers = http.call(api.address, "OPTIONS", "/clients", nil, { Origin = "http://evil.example" })
    assert.same({ 403 }, { status, headers["access-control-allow-origin"] })
    assert.same({}, (fleet:devices()))
  end)

  it("is known by the host in a whole URL, where a request has one", function()
    assert.equal(200, status_of(api.address, {}, api.address .. "/clients"))
    assert.equal(200, status_of(api.address, { Host = "evil.example" }, "HTTP://fleet.example.com?a"))
    assert.equal(403, status_of(api.address, {}, "http://evil.example/clients"))
  end)

  it("may link to the console, but not frame it", function()
    assert.equal(200, status_of(api.address, { ["Sec-Fetch-Site"] = "cross-site", ["Sec-Fetch-Dest"] = "document" }, "/"))
    assert.equal(403, status_of(api.address, { ["Sec-Fetch-Site"] = "cross-site", ["Sec-Fetch-Dest"] = "iframe" }, "/"))
    assert.equal(403, status_of(api.address, { Host = "evil.example" }, "/"))
  end)

  it("is told apart from programs, our own pages, tunnels and named proxies", function()
    for _, headers in ipairs {
      {}, { Origin = api.address, ["Sec-Fetch-Site"] = "same-origin" }, { Referer = api.address .. "/" },
      { Host = "LOCALHOST:9000", Origin = "http://localhost:9000" }, { Host = "[::1]:9000", Origin = "http://[::1]:9000" },
      { Host = "fleet.example.com:443", Origin = "https://fleet.example.com" },
      { Origin = "https://fleet.example.com" }, { Origin = "https://proxy.example.com:8443" },
    } do
      assert.equal(200, write(headers), select(2, next(headers)))
    end
  end)
end)

describe("HTTPS", function()
  it("serves requests, large bodies and streams, and nothing in plain text", function()
    local certificate, key = http.certificate()
    local server = fleets.start { "--tls-cert", certificate, "--tls-key", key, "--token", "s3cret" }
    local function curl(target, ...)
      return process.start {
        "curl", "-sSN", "--noproxy", "*", "--cacert", certificate, "-H", "Authorization: Bearer s3cret", server.http .. target,
        env = { LD_PRELOAD = false }, ...
      }
    end
    local events = curl "/api/v1/events"
    events:await("out", ": ready")
    local value = ("x"):rep(200000)
    local body = support.file("body", ('{"path": "s", "body": {"v": "%s"}}'):format(value))
    assert.truthy(select(2, curl("/api/v1/devices/d/commands", "-d", "@" .. body):wait()):find(value, 1, true))
    events:await("out", 'event: command\n.*"type":"command"}\n\n')
    assert.matches("forbidden", select(2, curl("/clients", "-H", "Origin: " .. server.http:gsub("https", "http")):wait()))
    assert.error_matches(function() status_of(server.http, bearer "s3cret") end, "closed")
    events:stop()
    support.eventually(function() return select(2, curl("/metrics"):wait()):find "\nm2m_fleet_http_event_streams 0\n" end)
    assert.equal(0, (server:stop()))
  end)

  it("says what is wrong with its files", function()
    local certificate, key = http.certificate()
    local function refusal(...) return refusal_to_start("--http", "127.0.0.1:0", ...) end
    assert.matches("needs both", refusal("--tls-cert", certificate))
    assert.matches("No such file", refusal("--tls-cert", certificate, "--tls-key", key .. ".gone"))
    assert.matches("holds no certificate", refusal("--tls-cert", key, "--tls-key", certificate))
    assert.matches("do not match", refusal("--tls-cert", certificate, "--tls-key", (select(2, http.certificate()))))
  end)
end)
