-- Servers on loopback for m2m.http. Once this is loaded, no proxy is set and no name server is asked.

local busted = require "busted"
local cjson = require "cjson"
local http = require "m2m.http"
local process = require "spec.support.process"
local resolve = require "m2m.net.resolve"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

local servers = { lookups = {} }

for name in pairs(uv.os_environ()) do
  if name:lower():find "_proxy$" then uv.os_unsetenv(name) end
end

-- Every name is loopback, except that missing.test has no address.
function resolve.lookup(host, done)
  table.insert(servers.lookups, host)
  if host == "missing.test" then return done "EAI_NONAME" end
  if host == "dual.test" then
    return done(nil, {
      { addr = "::1", family = "inet6" }, { addr = "127.0.0.2", family = "inet" }, { addr = "127.0.0.1", family = "inet" },
    })
  end
  done(nil, { { addr = "127.0.0.1", family = "inet" } })
end

busted.before_each(function() servers.lookups = {} end)

function servers.set_variable(name, value)
  uv.os_setenv(name, value)
  support.after_test(function() uv.os_unsetenv(name) end)
end

--- Starts server.py until the end of the `describe`. Returns a table that then has its `port` and `url`.
function servers.python(get_arguments)
  local server, pipe = {}, nil
  busted.setup(function()
    local arguments = get_arguments and get_arguments() or ""
    pipe = assert(io.popen("echo $$; exec env -u LD_PRELOAD /usr/bin/python3 spec/http/server.py " .. arguments))
    server.pid, server.port = assert(pipe:read("n", "n"))
    server.url = ("%s://127.0.0.1:%d"):format(get_arguments and "https" or "http", server.port)
  end)
  busted.teardown(function()
    uv.kill(server.pid, "sigkill")
    pipe:close()
  end)
  return server
end

--- Makes a request of server.py, and returns what that saw.
function servers.seen(url, options)
  return cjson.decode(assert(http.request(url, options)).body)
end

--- Answers each request with these bytes, if any, and then hangs up or not. It counts `requests` and `open` connections.
function servers.raw(bytes, hangs_up)
  local listener, server = resources.handle(uv.new_tcp()), { requests = 0, open = 0 }
  require("m2m.loop.interrupt").survive_sigpipe()
  assert(listener:bind("127.0.0.1", 0))
  assert(listener:listen(128, function()
    local stream = resources.handle(uv.new_tcp())
    support.after_test(function() resources.close_handle(stream) end)
    listener:accept(stream)
    server.open = server.open + 1
    stream:read_start(function(_, got)
      if not got then
        server.open = server.open - 1
        return resources.close_handle(stream)
      end
      server.requests = server.requests + 1
      if bytes and bytes ~= "" then stream:write(bytes) end
      if hangs_up then stream:shutdown() end
    end)
  end))
  support.after_test(function() resources.close_handle(listener) end)
  server.port = listener:getsockname().port
  server.url = "http://127.0.0.1:" .. server.port
  return server
end

servers.OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

function servers.vacant_port()
  return require("spec.support.raw").vacant_address():match "%d+$"
end

--- Runs a script under plain Lua, which must succeed. Returns what it printed.
function servers.run(source, env)
  local status, out, err = process.lua('local m2m, http = require "m2m", require "m2m.http" ' .. source, env):wait()
  busted.assert.equal(0, status, err)
  return out
end

return servers
