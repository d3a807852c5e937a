local Owner = require "m2m.loop.owner"
local building = require "spec.support.building"
local http = require "m2m.http"
local process = require "spec.support.process"
local servers = require "spec.http.servers"
local support = require "spec.support"
local uv = require "luv"

local fails, seen = support.fails, servers.seen

local NAMESPACES = "unshare --map-root-user --mount true"

local MAKE_CERTIFICATES = [[
  new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name \
    -keyout $name.key -out $name.pem "$@" 2>/dev/null; }
  signed() { new "$@" -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE; }
  new ca; new stranger; signed device
  signed server -addext subjectAltName=IP:127.0.0.1,DNS:plant.test
  cat device.pem device.key >both.pem
  openssl pkey -in device.key -aes128 -passout pass:word -out locked.key]]

describe("HTTPS", function()
  local folder
  local function file(name) return folder .. "/" .. name end

  setup(function()
    folder = assert(uv.fs_mkdtemp(uv.os_tmpdir() .. "/m2m-spec-XXXXXX"))
    assert(os.execute(("set -e; unset LD_PRELOAD; cd '%s'\n%s"):format(folder, MAKE_CERTIFICATES)))
  end)
  teardown(function() os.execute(("rm -rf '%s'"):format(folder)) end)

  local function identity() return file "server.pem" .. " " .. file "server.key" end
  local server = servers.python(identity)
  local strict = servers.python(function() return identity() .. " " .. file "ca.pem" end)
  local plain = servers.python()

  local function trusting(tls)
    return { tls = require("m2m.base.check").merge({ ca = file "ca.pem" }, tls or {}) }
  end

  local function as_device() return trusting { cert = file "device.pem", key = file "device.key" } end

  it("refuses a server that no trusted authority has signed, even after a request that trusted it", function()
    assert.equal("GET", seen(server.url, trusting()).method)
    assert.matches("certificate is refused", fails("certificate", http.request(server.url)))
    fails("certificate", http.request(server.url, { tls = { ca = file "stranger.pem" } }))
  end)

  for place, command in pairs {
    folder = 'cp "$1" . && openssl rehash . && cp "$2" ca-certificates.crt', bundle = 'cp "$1" ca-certificates.crt',
  } do
    building.it("trusts the system's " .. place .. " of authorities, unless it is given a ca", NAMESPACES, function()
      local script = support.file("trust.lua", ([[
        local http = require "m2m.http"
        for _ = 1, 2 do print(assert(http.request(%q)).status) end
        print((select(3, http.request(%q, { tls = { ca = arg[1] } }))))]]):format(server.url, server.url))
      local _, out, err = process.start {
        "unshare", "--map-root-user", "--mount", "sh", "-ec",
        ('mount -t tmpfs none /etc/ssl/certs; (cd /etc/ssl/certs; %s); lua5.4 "$0" "$2"'):format(command),
        script, file "ca.pem", file "stranger.pem",
      }:wait()
      assert.equal("200\n200\ncertificate\n", out, err)
    end)
  end

  it("checks the URL's host, or else tls.name", function()
    local url = "https://other.test:" .. server.port
    assert.equal("GET", seen("https://plant.test:" .. server.port, trusting()).method)
    assert.matches("other.test'", fails("certificate", http.request(url, trusting())))
    assert.equal("other.test:" .. server.port, seen(url, trusting { name = "plant.test" }).headers.host)
    fails("certificate", http.request(server.url, trusting { name = "wrong.test" }))
    assert.same({ "plant.test", "other.test" }, servers.lookups)
  end)

  it("shows the device's certificate, and does not lend its connection to a request without it", function()
    assert.equal("device", seen(strict.url, as_device()).client)
    assert.equal("device", seen(strict.url, trusting { cert = file "both.pem" }).client)
    assert.is_nil((http.request(strict.url, trusting())))
  end)

  it("works with OpenSSL's server, and names its alert", function()
    local port = process.start {
      "openssl", "s_server", "-accept", "127.0.0.1:0", "-www", "-cert", "server.pem", "-key", "server.key",
      "-CAfile", "ca.pem", "-Verify", "1", cwd = folder, env = { LD_PRELOAD = false },
    }:await("out", "ACCEPT 127.0.0.1:(%d+)\n")
    assert.matches("CN=device", assert(http.request("https://127.0.0.1:" .. port, as_device())).body)
    assert.matches("certificate required", fails("tls", http.request("https://127.0.0.1:" .. port, trusting())))
  end)

  it("keeps its connection, and resumes its session on the next", function()
    local port = seen(server.url, trusting()).port
    assert.equal(port, seen(server.url, { tls = trusting().tls, headers = { Connection = "close" } }).port)
    assert.is_true(seen(server.url, trusting()).resumed)
  end)

  it("names a file that cannot be used", function()
    for problem, tls in pairs {
      ["none.pem: No such file"] = { ca = file "none.pem" }, ["ca.key: it holds no certificate"] = { ca = file "ca.key" },
      ["device.pem: it holds no private key"] = { cert = file "device.pem" },
      ["locked.key: the key must have no passphrase"] = { cert = file "device.pem", key = file "locked.key" },
      ["'tls.cert' and 'tls.key' cannot be used"] = { cert = file "device.pem", key = file "ca.key" },
    } do
      assert.matches(problem, fails("tls", http.request(strict.url, trusting(tls))), 1, true)
    end
  end)

  it("finds an application's files in its folder", function()
    local own = Owner.new { folder = folder }:copy_of(http)
    assert.equal(200, assert(own.request(strict.url, { tls = { ca = "ca.pem", cert = "both.pem" } })).status)
  end)

  it("fails with a server that does not speak TLS", function()
    fails("tls", http.request("https://127.0.0.1:" .. servers.raw(servers.OK).port, trusting()))
  end)

  it("may be redirected to, and never away from", function()
    assert.equal("/x", seen(plain.url .. "/to/301?" .. server.url .. "/x", trusting()).target)
    assert.matches("not encrypted", fails("redirect", http.request(server.url .. "/to/301?" .. plain.url, trusting())))
  end)

  it("shows the device's certificate after a redirect only to the same server", function()
    assert.equal("device", seen(strict.url .. "/to/302?/x", as_device()).client)
    assert.is_nil((http.request(server.url .. "/to/302?" .. strict.url, as_device())))
  end)

  it("goes through a proxy's tunnel, or says that the proxy refused", function()
    local url = "https://plant.test:" .. server.port
    servers.set_variable("HTTPS_PROXY", plain.url)
    assert.matches("status 407", fails("proxy", http.request(url, trusting())))
    servers.set_variable("HTTPS_PROXY", (plain.url:gsub("//", "//me:pw@")))
    local response = assert(http.request(url, trusting()))
    assert.is_nil(response.headers["x-from-proxy"])
    assert.not_matches("proxy%-authorization", response.body)
    assert.same({}, servers.lookups)
  end)
end)
