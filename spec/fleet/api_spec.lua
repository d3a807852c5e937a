local bysant = require "m2m.bysant"
local clock = require "m2m.loop.clock"
local crypto = require "m2m.sys.crypto"
local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local m2m = require "m2m"
local raw = require "spec.support.raw"
local support = require "spec.support"
local text = require "m2m.base.text"

local fleet, api

local function call(method, target, ...)
  return http.call(api.address, method, "/api/v1" .. target, ...)
end

local function get(target)
  local status, body = call("GET", target)
  assert.equal(200, status, body.error)
  return body
end

local function refused(status, cause, ...)
  local actual, body = call(...)
  assert.equal(status, actual, body.error)
  assert.matches(cause, body.error, 1, true)
end

--- Sends readings of `s.v`, as no uplink need: the times are 1, 2 and so on.
local function send_column(id, values)
  local device = raw.connect(fleet.addresses[1])
  local body = { v = values, timestamp = support.range(1, #values) }
  device:send_envelope { header = { id = id }, messages = { { path = "s", body = body } } }
  assert.equal(200, device:take_envelope().header.status)
  device:close()
end

--- Makes each reading of the clock take 0.1 ms, so that the loop's turns do not depend on the machine's speed.
--- A breather's takes 3 ms, since that stands for a KiB of JSON.
--- Gives `lead`, the sum of those, and `longest`, the most of it in one turn.
local function watch_turns()
  local watch, now, last = { lead = 0, longest = 0 }, clock.now, nil
  function clock.now()
    watch.lead = watch.lead + (debug.getinfo(2, "S").source:find "paging%.lua$" and 3e-3 or 1e-4)
    return now() + watch.lead
  end
  local turns = require("m2m.loop.resources").handle(require("luv").new_prepare())
  turns:start(function() watch.longest, last = math.max(watch.longest, watch.lead - (last or watch.lead)), watch.lead end)
  finally(function()
    clock.now = now
    support.advance(watch.lead)
    turns:stop()
  end)
  return watch
end

describe("the REST API", function()
  before_each(function()
    fleet = fleets.open()
    api = http.serve(fleet)
  end)

  it("lists, searches, pages and removes devices", function()
    assert.equal('{"items":[],"next":null}\n', select(4, call("GET", "/devices")))
    for _, id in ipairs { "pump 1", "pump 2", "valve" } do send_column(id, { 1 }) end
    local first = get "/devices?search=pump+&limit=1"
    local second = get("/devices?search=pump%20&limit=1&after=" .. first.next)
    assert.same({ "pump 1", "pump 2", m2m.null }, { first.items[1].id, second.items[1].id, second.next })
    assert.equal(204, (call("DELETE", "/devices/valve")))
    refused(404, "valve", "GET", "/devices/valve")
  end)

  it("can address any id", function()
    for i, id in ipairs { "a/b", "/", "50%", "%2F", ".", "..", "\xff\0\n", "a+b c?d#e", "hex:00", "é" } do
      send_column(id, { i })
      for _, form in ipairs { http.escape(id), "hex:" .. text.hex(id) } do
        assert.same(utf8.len(id) and id or { hex = text.hex(id) }, get("/devices/" .. form).id)
        assert.equal(i, get("/devices/" .. form .. "/values").items[1].value)
      end
    end
    assert.equal("..", get("/devices/..").id)
  end)

  it("gives values exactly", function()
    fleets.report(fleet, "d", "s", {
      timestamp = 5, a = (1 << 53) + 1, b = 0.1 + 0.2, c = 1.0, d = 0 / 0, e = "\xff", f = math.mininteger,
    })
    local values = {}
    for value in select(4, call("GET", "/devices/d/values")):gmatch '"value":(.-)}[,%]]' do values[#values + 1] = value end
    assert.same({ "9007199254740993", "0.30000000000000004", "1.0", '"NaN"', '{"hex":"FF"}', "-9223372036854775808" }, values)
    assert.same({ { path = "s.c", time = 5, value = 1 } }, get("/devices/d/values?prefix=s.c").items)
  end)

  it("gives history by range, in pages and downsampled", function()
    send_column("d", { 10, 20, 30, 40, 50 })
    local range = "/devices/d/history?path=s.v&from=2&to=4.5&order=desc&limit=2"
    local page = get(range)
    assert.same({ { time = 4, value = 40 }, { time = 3, value = 30 } }, page.items)
    assert.same({ items = { { time = 2, value = 20 } }, next = m2m.null }, get(range .. "&after=" .. page.next))
    assert.same({
      { time = 1, count = 2, min = 10, max = 20, mean = 15 }, { time = 3, count = 3, min = 30, max = 50, mean = 40 },
    }, get("/devices/d/history?path=s.v&buckets=2").items)
  end)

  it("exports CSV in which a device's text stays text", function()
    send_column('"d"\r\n', { -1.5, "=1+1", "-2", "@x", 'a,"b"\nc', "\0\xff", true, -math.huge, math.maxinteger, { k = 1 } })
    local status, csv, headers = call("GET", "/devices/%22d%22%0D%0A/history.csv?path=s.v")
    assert.same({ 200, "text/csv; charset=utf-8", 'attachment; filename="_d___-s.v.csv"' },
      { status, headers["content-type"], headers["content-disposition"] })
    assert.equal(table.concat({
      "time,value", "1,-1.5", "2,'=1+1", "3,'-2", "4,'@x", '5,"a,""b""\nc"', "6,\\x00\\xFF", "7,true", "8,'-Infinity",
      "9,9223372036854775807", '10,"{""k"":1}"', "",
    }, "\r\n"), csv)
    assert.equal("time,value\r\n", select(2, call("GET", "/devices/%22d%22%0D%0A/history.csv?path=none")))
    refused(404, "nobody", "GET", "/devices/nobody/history.csv?path=s.v")
  end)

  it("serves devices during a long export, which has every reading once", function()
    send_column("d", support.range(1, 30000))
    local device, history, pages, pages_at_reply = raw.connect(fleet.addresses[1]), fleet.history, 0, nil
    local report = { header = { id = "other" }, messages = { { path = "s", body = { v = 1 } } } }
    function fleet.history(...)
      pages = pages + 1
      if pages == 2 then device:send_envelope(report) end
      return history(...)
    end
    fleet:subscribe(function(event) pages_at_reply = pages_at_reply or event.type == "values" and pages end)
    local count = 0
    for time in select(2, call("GET", "/devices/d/history.csv?path=s.v")):gmatch "\n(%d+)," do
      count = count + 1
      if tonumber(time) ~= count then error(time) end
    end
    assert.equal(30000, count)
    assert.is_true(pages_at_reply < pages)
  end)

  it("lets the loop turn while it reads or writes one large value", function()
    local list = support.range(1, 10000)
    send_column("d", { list })
    local watch = watch_turns()
    for _, request in ipairs {
      { "GET", "/api/v1/devices/d/values" }, { "GET", "/api/v1/devices/d/history.csv?path=s.v" }, { "GET", "/clients/d/data" },
      { "POST", "/clients/d/data", { settings = { { key = "s.v", value = list } } } },
    } do
      local before = watch.lead
      assert.equal(200, (http.call(api.address, table.unpack(request))))
      assert.is_true(watch.lead - before > 0.2 and watch.longest < 0.02, request[2])
    end
  end)

  it("cuts off an export that fails halfway", function()
    send_column("d", support.range(1, 300))
    local history = fleet.history
    function fleet:history(id, path, options)
      if options.after then return nil, "disk I/O error", "storage" end
      return history(self, id, path, options)
    end
    assert.error_matches(function() call("GET", "/devices/d/history.csv?path=s.v") end, "closed")
    assert.matches("cut short: disk I/O error", support.take_log())
  end)

  it("queues commands, follows them to their end, and cancels them", function()
    local write = { path = "boiler", body = { limit = (1 << 53) + 1 }, key = "once", ttl = 60 }
    local status, command = call("POST", "/devices/d/commands", write)
    assert.same({ 201, "queued", command.created + 60 }, { status, command.state, command.expires })
    assert.equal(command.id, select(2, call("POST", "/devices/d/commands", write)).id)
    local unwanted = select(2, call("POST", "/devices/d/commands", { path = "boiler.purge", ttl = m2m.null }))
    assert.equal("cancelled", select(2, call("DELETE", "/commands/" .. unwanted.id)).reason)
    local tree = m2m.tree { ["boiler.limit"] = { type = "i64", value = 0, writable = true } }
    fleets.device(fleet, "d", tree)
    support.eventually(function() return get("/commands/" .. command.id).state == "done" end)
    assert.equal((1 << 53) + 1, tree:get "boiler.limit")
    assert.equal(1, #get("/devices/d/commands?state=failed").items)
    refused(409, "done", "DELETE", "/commands/" .. command.id)
  end)

  it("sets credentials, and never gives them back", function()
    assert.equal(204, (call("PUT", "/devices/d/credentials", { registration_password = "s3cret" })))
    assert(fleets.device(fleet, "d", nil, { registration_password = "s3cret" }))
    fleets.report(fleet, "d", "s", { v = 1 }):close()
    assert.same({ kind = "provisioned", auth = "hmac-sha1", cipher = "aes-cbc-128" }, get("/devices/d").security)
    for _, target in ipairs { "/devices", "/devices/d" } do
      local body = select(4, call("GET", target))
      assert.is_nil(body:find "s3cret" or body:find "hex")
    end
    assert.is_nil(select(4, call("PUT", "/devices/d/credentials", { password = "a", auth = "s3cret" })):find "s3cret")
    assert.equal(204, (call("POST", "/devices/d/provisioning/reset")))
    for _, vague in ipairs { "{}", { password = m2m.null }, { unsigned = false }, { password = "a", unsigned = true } } do
      refused(400, "give exactly one of", "PUT", "/devices/d/credentials", vague)
    end
    assert.equal("registration", get("/devices/d").security.kind)
    assert.equal(204, (call("PUT", "/devices/e/credentials", { unsigned = true })))
    assert.equal(204, (call("DELETE", "/devices/d/credentials")))
    assert.equal("none", get("/devices/d").security.kind)
  end)

  it("takes the largest update", function()
    local updates = require "spec.support.updates"
    local package = crypto.to_base64(updates.signer().sign(updates.script(1 << 20), 3, "boiler")):gsub(("."):rep(76), "%0\n")
    local status, update = call("POST", "/updates", { package = package, devices = { "a", { hex = "ff" } } })
    assert.same({ 201, 3, { hex = "FF" } }, { status, update.version, update.devices[2].device })
    assert.equal(update.id, get("/updates").items[1].id)
  end)

  it("says what is wrong with a request", function()
    send_column("d", { 1 })
    refused(400, "unknown parameter 'serach'; did you mean 'search'?", "GET", "/devices?serach=a")
    refused(400, "unknown parameter 'x'", "DELETE", "/devices/d?x")
    refused(400, "'limit' is given twice", "GET", "/devices?limit=1&limit=2")
    for _, limit in ipairs { "", "0", "1001", "1.5", "ten", "0x10", "99999999999999999999" } do
      refused(400, "'limit' must be an integer from 1 to 1000", "GET", "/devices?limit=" .. limit)
    end
    refused(400, "not a cursor", "GET", "/devices/d/history?path=s.v&after=zz")
    refused(400, "hexadecimal", "GET", "/devices?search=%zz")
    refused(400, "'id' must be percent-encoded", "GET", "/devices/50%")
    refused(400, "'id' must be", "GET", "/devices/hex:F")
    refused(400, "'number' must be an integer", "GET", "/commands/first")
    refused(400, "'path' is missing", "GET", "/devices/d/history")
    refused(400, "'from' must be a time", "GET", "/devices/d/history?path=s.v&from=yesterday")
    refused(400, "'from' is after 'to'", "GET", "/devices/d/history.csv?path=s.v&from=2&to=1")
    refused(400, "'order' must be one of asc, desc", "GET", "/devices/d/history?path=s.v&order=up")
    refused(400, "'buckets' takes no", "GET", "/devices/d/history?path=s.v&buckets=2&limit=1")
    for body, cause in pairs {
      [""] = "bad JSON: unexpected end of data at offset 0", ['{"path": boiler}'] = "unexpected character at offset 9",
      ["[]"] = "must be a JSON object", ["false"] = "must be a JSON object", ["{}"] = "'path' is missing",
      ['{"path": 1}'] = "'path' must be a string", ['{"path": "a", "body": [1]}'] = "'body' must be an object",
      ['{"path": "a", "tll": 1}'] = "unknown field 'tll'", ['{"path": "a", "ttl": -1}'] = "'ttl' must be",
      ['{"path": "a b"}'] = "'path' must be",
    } do
      refused(400, cause, "POST", "/devices/d/commands", body)
    end
    refused(400, "'package' must be base64", "POST", "/updates", { package = "!", devices = { "d" } })
    refused(400, "'devices', item 2: must be a string", "POST", "/updates", { package = "", devices = { "d", 2 } })
    refused(400, "'devices' must be", "POST", "/updates", { package = "", devices = bysant.map() })
    refused(413, "262144 bytes", "POST", "/devices/d/commands", (" "):rep(262145))
    refused(404, "no such route", "GET", "/device")
    assert.same({}, get("/devices/d/commands").items)
  end)

  it("answers 500 to its own fault, and keeps the cause for the log", function()
    function fleet.devices() error "a private detail" end
    local status, body = call("GET", "/devices")
    assert.same({ 500, "failed" }, { status, body.code })
    assert.is_nil(body.error:find "private")
    assert.matches("a private detail", support.take_log())
  end)

  it("has metrics with nothing from devices in them, and tells its health", function()
    send_column('x"}\nforged 1', { 1, 2 })
    local metrics, rest = {}, select(2, http.call(api.address, "GET", "/metrics"))
    rest = rest:gsub("# HELP ([a-z0-9_]+) [^\n\\]+\n# TYPE %1 %l+\n%1 ([%d.]+)\n", function(name, value)
      metrics[name] = tonumber(value)
      return ""
    end)
    assert.same({ "", 2, 1 }, { rest, metrics.m2m_fleet_values_total, metrics.m2m_fleet_http_requests_total })
    assert.equal(200, (http.call(api.address, "GET", "/healthz")))
    fleet:close()
    local failing, failure = http.call(api.address, "GET", "/healthz")
    assert.same({ 503, "unhealthy" }, { failing, failure.code })
  end)

  describe("events", function()
    it("tell of values and commands, for all devices or one", function()
      local id, forged = "b\n\nevent: x", "\n\nevent: values\ndata: {}\n\n"
      local all, one = http.follow(api.address), http.follow(api.address, "?device=" .. http.escape(id))
      send_column("a", { 1 })
      send_column(id, { forged })
      assert.equal("a", all:event("values").device)
      local expected = { type = "values", device = id, values = { { path = "s.v", time = 1, value = forged } } }
      assert.same({ expected, expected }, { all:event "values", one:event "values" })
      assert(fleet:send(id, "s", { v = 2 }))
      assert.equal("queued", one:event("command").command.state)
    end)

    it("tell of a large batch in parts, and let the loop turn meanwhile", function()
      local clients, watch = { http.follow(api.address), http.follow(api.address) }, watch_turns()
      send_column("d", support.range(1, 2001))
      for _, client in ipairs(clients) do
        local values = {}
        for _, size in ipairs { 1000, 1000, 1 } do
          local part = client:event("values").values
          assert.equal(size, #part)
          for _, reading in ipairs(part) do values[#values + 1] = reading.value end
        end
        assert.same(support.range(1, 2001), values)
      end
      assert.is_true(watch.lead > 0.8 and watch.longest < 0.02)
    end)

    it("keep a quiet stream open with comments", function()
      local client = http.follow(api.address)
      for _ = 1, 5 do
        support.idle()
        support.advance(26)
        assert.equal(":\n\n", client:chunk())
      end
    end)

    it("have a limit on streams, and free one as soon as its client goes", function()
      local clients = {}
      for i = 1, 64 do clients[i] = http.follow(api.address) end
      refused(429, "64 event streams", "GET", "/events")
      for _, client in ipairs(clients) do client.stream:close() end
      support.eventually(function() return api.counts.streams == 0 end)
      local client = http.connect(api.address)
      client:send("HEAD", "/api/v1/events")
      assert.equal(200, (client:head()))
      support.eventually(function() return api.counts.streams == 0 end)
    end)

    it("cut off a client that does not read them", function()
      http.follow(api.address).stream.handle:read_stop()
      for _ = 1, 300 do
        send_column("d", { ("x"):rep(200000) })
        if api.counts.streams == 0 then break end
      end
      assert.matches("closed an event stream", support.take_log())
    end)
  end)
end)
