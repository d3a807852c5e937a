local http = require "m2m.http"
local m2m = require "m2m"
local servers = require "spec.http.servers"
local support = require "spec.support"

local fails, raises, seen = support.fails, support.raises, servers.seen

describe("with Python's server,", function()
  local server, other = servers.python(), servers.python()

  describe("a request", function()
    it("returns the status, the headers in any case, and the body", function()
      local response = assert(http.request(server.url .. "/mirror", { body = "hello" }))
      assert.same({ 200, "hello", "5", "5" },
        { response.status, response.body, response.headers["content-length"], response.headers["Content-Length"] })
    end)

    it("is a GET, or a POST if it has a body, and adds few headers", function()
      local get, post = seen(server.url), seen(server.url .. "?a=1#part", { body = "x" })
      assert.same({ "GET", "/", "POST", "/?a=1" }, { get.method, get.target, post.method, post.target })
      assert.same({ "accept", "accept-encoding", "content-length", "host", "user-agent" },
        require("m2m.base.check").sorted_keys(post.headers))
    end)

    it("sends each method with its body, and a length where one is expected", function()
      for _, method in ipairs { "GET", "POST", "PUT", "PATCH", "DELETE" } do
        local got = seen(server.url, { method = method:lower(), body = "abc" })
        assert.same({ method, "abc" }, { got.method, got.body })
        assert.equal(method:find "^P" and "0" or nil, seen(server.url, { method = method }).headers["content-length"])
      end
    end)

    it("waits for no body after HEAD, whatever its length", function()
      local response = assert(http.request(server.url, { method = "HEAD", max_body = 1 }))
      assert.equal("", response.body)
      assert.is_true(tonumber(response.headers["content-length"]) > 1)
    end)

    it("carries any bytes both ways", function()
      local body = string.char(0, table.unpack(support.range(1, 255))):rep(12000)
      assert.is_true(body == assert(http.request(server.url .. "/mirror", { method = "PUT", body = body })).body)
    end)

    it("sends repeated, empty and numeric headers, and lets the script replace its own", function()
      local got = seen(server.url, { body = "abc", headers = {
        ["X-Tag"] = { "a", "b" }, ["X-Empty"] = "", ["X-Count"] = 3, ["user-agent"] = "pump", ["Content-Length"] = 3,
        ["Content-Type"] = "text/csv",
      } }).headers
      assert.same({ "a|b", "", "3", "pump", "3", "text/csv" },
        { got["x-tag"], got["x-empty"], got["x-count"], got["user-agent"], got["content-length"], got["content-type"] })
    end)

    it("escapes spaces and UTF-8 in a URL, and keeps its escapes", function()
      assert.equal("/a%20b/%C3%A9?q=%2F%20[1]", seen(server.url .. "/a b/é?q=%2F [1]").target)
    end)

    it("logs in with the user and the password of its URL", function()
      assert.equal("Basic bWU6cEBzOnM=", seen(server.url:gsub("//", "//me:p%%40s:s@") .. "/").headers.authorization)
    end)

    it("decompresses a body, unless the script has asked for an encoding", function()
      assert.equal(("\0"):rep(5000), assert(http.request(server.url .. "/gzip/5000")).body)
      local response = assert(http.request(server.url .. "/gzip/5000", { headers = { ["Accept-Encoding"] = "gzip" } }))
      assert.equal("\31\139", response.body:sub(1, 2))
    end)

    it("holds the decompressed body to max_body", function()
      assert.equal(100000, #assert(http.request(server.url .. "/gzip/100000", { max_body = 100000 })).body)
      assert.matches("100000 bytes", fails("too_large", http.request(server.url .. "/gzip/100001", { max_body = 100000 })))
      fails("too_large", http.request(server.url .. "/gzip/17000000"))
    end)

    it("uses the connection and the lookup of an earlier one", function()
      local url = "http://Pump.test:" .. server.port
      local port = seen(url).port
      assert.equal(port, seen(url, { method = "DELETE", headers = { Connection = "close" } }).port)
      assert.not_equal(port, seen(url).port)
      assert.same({ "pump.test" }, servers.lookups)
    end)

    it("tries each address of a name", function()
      assert.equal("GET", seen("http://dual.test:" .. server.port).method)
    end)

    it("gets its own answer among many at once", function()
      local tasks, url = {}, ("http://many.test:%d/mirror"):format(server.port)
      for i = 1, 40 do tasks[i] = m2m.spawn(http.request, url, { body = "n" .. i }) end
      for i, task in ipairs(tasks) do assert.equal("n" .. i, assert(task:join()).body) end
    end)
  end)

  describe("a redirect", function()
    local SECRETS = { Authorization = "Bearer s", Cookie = "s", ["X-Api-Key"] = "s", Accept = "text/csv" }

    it("keeps the method and the body, or turns to GET, as its status says", function()
      for case, expected in pairs {
        ["301 POST"] = "GET", ["302 POST"] = "GET", ["302 PUT"] = "PUT", ["303 PUT"] = "GET", ["307 POST"] = "POST",
        ["308 PATCH"] = "PATCH",
      } do
        local got = seen(("%s/to/%s?/x"):format(server.url, case:sub(1, 3)),
          { method = case:sub(5), body = "b", headers = { ["Content-Type"] = "a/b" } })
        assert.same(expected == "GET" and { "GET", "" } or { expected, "b", "a/b" },
          { got.method, got.body, got.headers["content-type"] })
      end
    end)

    it("may be relative", function()
      for reference, target in pairs { ["../../a?b"] = "/a?b", ["/a#b"] = "/a", [other.url:sub(6) .. "/c"] = "/c" } do
        assert.equal(target, seen(server.url .. "/to/302/x?" .. reference:gsub("#", "%%23")).target)
      end
    end)

    it("keeps credentials on the same server", function()
      local got = seen(server.url .. "/to/302?/x", { headers = SECRETS }).headers
      assert.same({ "Bearer s", "s", "s" }, { got.authorization, got.cookie, got["x-api-key"] })
      assert.equal("Basic YTpi", seen(server.url:gsub("//", "//a:b@") .. "/to/302?/x").headers.authorization)
    end)

    it("takes no credentials to another host or port, nor back from there", function()
      local start = server.url:gsub("//", "//a:b@") .. "/to/307?"
      for _, target in ipairs { other.url, "http://other.test:" .. server.port, other.url .. "/to/307?" .. server.url } do
        local got = seen(start .. target, { headers = SECRETS }).headers
        assert.same({ "text/csv" }, { got.accept, got.authorization, got.cookie, got["x-api-key"] })
      end
    end)

    it("from port 80 to HTTPS on port 443 keeps credentials only for the same host", function()
      for location, count in pairs { ["https://missing.test"] = 4, ["https://missing.test:8443"] = 1, ["https://b.test"] = 1 } do
        local owner = require("m2m.loop.owner").new { send_http = function(request)
          if request.url.scheme == "http" then return { status = 301, headers = { location = location } } end
          return { status = 200, body = #request.fields }
        end }
        assert.equal(count, owner:copy_of(http).request("http://missing.test", { headers = SECRETS }).body)
      end
    end)

    it("to another scheme is refused", function()
      for _, target in ipairs { "file://" .. support.file("local", "text"), "ftp://127.0.0.1:" .. other.port } do
        assert.matches("http:// or https://", fails("redirect", http.request(server.url .. "/to/302?" .. target)))
      end
    end)

    it("is followed up to max_redirects, and returned with 0", function()
      assert.matches("more than 10 redirects", fails("redirect", http.request(server.url .. "/loop")))
      assert.equal(200, assert(http.request(server.url .. "/to/302?/x", { max_redirects = 1 })).status)
      fails("redirect", http.request(server.url .. "/to/302?/to/302?/x", { max_redirects = 1 }))
      assert.equal("loop", assert(http.request(server.url .. "/loop", { max_redirects = 0 })).headers.location)
    end)
  end)

  describe("a proxy", function()
    it("gets the whole URL and its own password, and only its name is looked up", function()
      servers.set_variable("http_proxy", ("me:pw@proxy.test:%d"):format(server.port))
      local got = seen "http://far.test/a"
      assert.same({ "http://far.test/a", "Basic bWU6cHc=" }, { got.target, got.headers["proxy-authorization"] })
      assert.same({ "proxy.test" }, servers.lookups)
    end)

    it("is left out for what no_proxy names", function()
      servers.set_variable("ALL_PROXY", other.url)
      for case, is_direct in pairs {
        ["* a.test"] = true, ["x,.test a.test"] = true, ["A.TEST b.a.test"] = true, ["a.test ba.test"] = false,
        ["127.0.0.0/9 127.0.0.1"] = true, ["127.128.0.0/9 127.0.0.1"] = false, ["0.0.1 127.0.0.1"] = false,
        ["::1,127.0.0.1 127.0.0.1"] = true, ["a.test:1 a.test"] = false, [("a.test:%d a.test"):format(server.port)] = true,
      } do
        local list, host = case:match "(.*) (.*)"
        servers.set_variable("no_proxy", list)
        assert.equal(is_direct, seen(("http://%s:%d/"):format(host, server.port)).target == "/", case)
      end
    end)

    it("is named when it fails, without its password", function()
      local port = servers.vacant_port()
      servers.set_variable("http_proxy", "http://me:hunter2@127.0.0.1:" .. port)
      assert.equal("cannot GET http://far.test: connection refused, through the proxy http://127.0.0.1:" .. port,
        fails("refused", http.request "http://far.test"))
      servers.set_variable("http_proxy", "http://me:hunter2@127.0.0.1:x")
      assert.equal("cannot GET http://far.test: $http_proxy cannot be used: its port is not a number",
        fails("proxy", http.request "http://far.test"))
    end)
  end)
end)

describe("a response", function()
  local function answer(bytes, options)
    return http.request(servers.raw(bytes, true).url, options)
  end

  it("is returned whatever its status", function()
    local response = assert(answer "HTTP/1.0 503 Busy\r\n\r\nlater")
    assert.same({ status = 503, headers = {}, body = "later" }, response)
  end)

  it("has repeated and folded headers joined, and none of an interim response or a trailer", function()
    local response = assert(answer("HTTP/1.1 103 Hints\r\nLink: a\r\n\r\nHTTP/1.1 200 OK\r\nVia: a \r\nvia:b\r\n"
      .. "X-Long: one\r\n two\r\n"
      .. "Set-Cookie: a=1, x\r\nSet-Cookie: b=2\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nLocation: /x\r\n\r\n"))
    assert.same({ via = "a, b", ["x-long"] = "one two", ["set-cookie"] = "a=1, x\nb=2", ["transfer-encoding"] = "chunked" },
      response.headers)
    assert.equal("ok", response.body)
  end)

  for name, case in pairs {
    ["is missing"] = { "closed", "" },
    ["ends inside its header"] = { "closed", "HTTP/1.1 200 OK\r\nContent-Ty" },
    ["ends inside its body"] = { "closed", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf" },
    ["ends before its last chunk"] = { "closed", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n" },
    ["is only an interim one"] = { "closed", "HTTP/1.1 100 Continue\r\n\r\n" },
    ["is not HTTP"] = { "malformed", "SSH-2.0-OpenSSH\r\n" },
    ["has a bad chunk"] = { "malformed", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n" },
    ["has bad gzip"] = { "malformed", "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\nnot gzip at all" },
    ["has too many headers"] = { "too_large", "HTTP/1.1 200 OK\r\n" .. ("A: b\r\n"):rep(11000) .. "\r\n" },
    ["has one huge header"] = { "too_large", "HTTP/1.1 200 OK\r\nA: " .. ("b"):rep(300000) .. "\r\n\r\n" },
    ["has endless interim ones"] = { "too_large", ("HTTP/1.1 100 Continue\r\n\r\n"):rep(3000) },
    ["announces too much"] = { "too_large", "HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n" },
  } do
    it("is a failure if it " .. name, function()
      assert.matches("^cannot GET http://127.0.0.1:%d+: %a", fails(case[1], answer(case[2])))
    end)
  end
end)

describe("a failure", function()
  it("names its cause and the server, and no password, path or query", function()
    local port = servers.vacant_port()
    assert.equal(("cannot POST http://127.0.0.1:%s: connection refused"):format(port),
      fails("refused", http.request(("http://me:hunter2@127.0.0.1:%s/hook/key?token=1"):format(port), { body = "" })))
    assert.equal("cannot GET https://missing.test: the name does not resolve (EAI_NONAME)",
      fails("unresolved", http.request "https://me:hunter2@missing.test"))
  end)

  it("says what is wrong with a URL, and does not repeat it", function()
    for url, problem in pairs {
      ["missing.test/hunter2"] = "does not start with http://", ["gopher://missing.test"] = "does not start with http://",
      ["http:///hunter2"] = "no host", ["http://me:hunter2/@missing.test"] = "port is not a number",
      ["http://missing.test:65536"] = "port is not from 1", ["http://missing.test/\r\nA: hunter2"] = "line break",
      ["http://bü.test"] = "ASCII", ["http://[x]"] = "IPv6", ["http://missing.test\\x"] = "not a name",
      ["http://127.0.0.001"] = "not a name", ["http://0x7f000001"] = "not a name",
      ["http://a:%00@missing.test"] = "zero byte", ["http://missing.test/" .. ("a"):rep(65536)] = "longer than",
    } do
      local message = fails("invalid", http.request(url))
      assert.matches(problem, message, 1, true)
      assert.not_matches("hunter2", message)
    end
  end)

  it("that is misuse raises, and nothing is sent", function()
    local server = servers.raw(servers.OK)
    for text, options in pairs {
      ["did you mean 'headers'"] = { header = {} }, ["'body' must be a string"] = { body = {} },
      ["'method' must be a method"] = { method = "GET / HTTP/1.1\r\n" }, ["has no 'body'"] = { method = "HEAD", body = "" },
      ["the header 'A' has a line break"] = { headers = { A = { "a", "b\r\nB: c" } } },
      ["'A\\x0AB:' is not the name"] = { headers = { ["A\nB: secret"] = "c" } },
      ["names as its keys"] = { headers = { "A: b" } }, ["got boolean"] = { headers = { A = true } },
      ["not the body's size, 1"] = { body = "a", headers = { ["content-length"] = 0 } },
      ["cannot be set"] = { headers = { ["Transfer-Encoding"] = "chunked" } },
      ["unknown option 'verify'"] = { tls = { verify = false } }, ["needs 'tls.cert'"] = { tls = { key = "k" } },
      ["'name' must be a host's name"] = { tls = { name = "a/b" } },
    } do
      raises(text, function() http.request(server.url, options) end)
    end
    raises("'url' must be a string", function() http.request { url = server.url } end)
    support.idle()
    assert.equal(0, server.open)
  end)
end)
