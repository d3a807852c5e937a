-- A Mosquitto of the test's own, on loopback, with mosquitto_sub and mosquitto_pub as its clients.

local json = require "m2m.json"
local process = require "spec.support.process"
local resources = require "m2m.loop.resources"
local support = require "spec.support"
local uv = require "luv"

local mosquitto = {}

local Broker = {}
Broker.__index = Broker

local Subscriber = {}
Subscriber.__index = Subscriber

-- Their leaks are not ours to find.
local function start(command)
  command.env = { LD_PRELOAD = false, PATH = os.getenv "PATH" .. ":/usr/sbin" }
  return process.start(command)
end

local function run(command)
  local status, _, err = start(command):wait()
  assert(status == 0, err)
end

local function free_port()
  local probe = resources.handle(uv.new_tcp())
  assert(probe:bind("127.0.0.1", 0))
  local port = probe:getsockname().port
  resources.close_handle(probe)
  return port
end

--- A certificate that is its own CA, for names such as "DNS:broker.test". Gives it and its key.
function mosquitto.certificate(names)
  local folder = support.folder()
  run { "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
    "-subj", "/CN=spec", "-addext", "subjectAltName=" .. names, "-keyout", folder .. "/key.pem",
    "-out", folder .. "/cert.pem" }
  return folder .. "/cert.pem", folder .. "/key.pem"
end

--- Options: `password`, of the user "fleet"; `acl`; `tls`, the names in its certificate; and `extra`
--- lines of configuration. The test's clients have a plain port of their own.
function mosquitto.new(options)
  options = options or {}
  local self = setmetatable({ folder = support.folder(), port = free_port(), clients = 0 }, Broker)
  repeat self.own_port = free_port() until self.own_port ~= self.port
  local lines = {
    "per_listener_settings true", "user " .. uv.os_get_passwd().username, "log_dest stderr",
    "log_type information", "log_type notice", "log_type subscribe", "log_type error",
    "persistence true", "persistence_location " .. self.folder .. "/", "max_queued_messages 100000",
    "set_tcp_nodelay true", options.extra or "",
    ("listener %d 127.0.0.1"):format(self.own_port), "allow_anonymous true",
    ("listener %d 127.0.0.1"):format(self.port), "allow_anonymous " .. tostring(not options.password),
  }
  if options.password then
    run { "mosquitto_passwd", "-c", "-b", self.folder .. "/passwords", "fleet", options.password }
    lines[#lines + 1] = "password_file " .. self.folder .. "/passwords"
  end
  if options.acl then lines[#lines + 1] = "acl_file " .. support.file("acl", options.acl .. "\n") end
  if options.tls then
    local certificate, key = mosquitto.certificate(options.tls)
    self.ca, lines[#lines + 1] = certificate, ("certfile %s\nkeyfile %s"):format(certificate, key)
  end
  self.config = support.file("mosquitto.conf", table.concat(lines, "\n") .. "\n")
  self.address = ("%s://127.0.0.1:%d"):format(options.tls and "mqtts" or "mqtt", self.port)
  return self
end

function mosquitto.start(options)
  return mosquitto.new(options):start()
end

function Broker:start()
  self.process = start { "env", "mosquitto", "-c", self.config }
  self.process:await("err", "mosquitto version %S+ running")
  return self
end

function Broker:signal(name)
  uv.kill(self.process.pid, name)
end

--- Has it write its sessions to disk, as it otherwise does only now and then.
function Broker:save()
  local path = self.folder .. "/mosquitto.db"
  os.remove(path)
  self:signal "sigusr1"
  support.eventually(function() return uv.fs_stat(path) end)
end

function Broker:kill()
  self.process:stop "sigkill"
end

function Broker:command(program, ...)
  return { program, "-h", "127.0.0.1", "-p", tostring(self.own_port), "-q", "1", ... }
end

--- Returns once the broker has it. More arguments go to mosquitto_pub.
function Broker:publish(topic, payload, ...)
  run(self:command("mosquitto_pub", "-t", topic, "-f", support.file("payload", payload), ...))
end

--- One message for each of the lines.
function Broker:publish_lines(topic, lines)
  local path = support.file("lines", table.concat(lines, "\n") .. "\n")
  run { "sh", "-c", 'exec "$@" <"$0"', path, table.unpack(self:command("mosquitto_pub", "-t", topic, "-l")) }
end

--- Returns once it is subscribed, in a session that lasts.
function Broker:subscribe(filter)
  self.clients = self.clients + 1
  local id = "listener" .. self.clients
  local child = start(self:command("mosquitto_sub", "-c", "-i", id, "-t", filter or "#", "-F", "%t\t%p"))
  self.process:await("err", id .. " 1 ")
  return setmetatable({ process = child, messages = {}, position = 1 }, Subscriber)
end

--- All so far whose topic fits the pattern, as `{topic, payload}`.
function Subscriber:received(pattern)
  for topic, payload, position in self.process.out:gmatch("([^\t]*)\t([^\n]*)\n()", self.position) do
    self.messages[#self.messages + 1], self.position = { topic = topic, payload = payload }, position
  end
  local found = {}
  for _, message in ipairs(self.messages) do
    if message.topic:find(pattern) then found[#found + 1] = message end
  end
  return found
end

--- Their payloads, decoded if they are objects.
function Subscriber:payloads(pattern)
  local payloads = {}
  for i, message in ipairs(self:received(pattern)) do
    message.value = message.value or message.payload:find "^{" and assert(json.decode(message.payload))
    payloads[i] = message.value or message.payload
  end
  return payloads
end

--- Waits for that many, and gives the payloads.
function Subscriber:await(pattern, count)
  support.eventually(function() return #self:received(pattern) >= (count or 1) end, 20)
  return self:payloads(pattern)
end

--- Waits for a payload that is this text, or has these members, and gives it.
function Subscriber:expect(pattern, wanted)
  local function fits(payload)
    if type(wanted) == "string" then return payload == wanted end
    for name, value in pairs(wanted) do
      if payload[name] ~= value then return false end
    end
    return true
  end
  return support.eventually(function()
    for _, payload in ipairs(self:payloads(pattern)) do
      if fits(payload) then return payload end
    end
  end, 20)
end

return mosquitto
