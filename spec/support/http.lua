-- An HTTP client on a bare socket, which sends exactly what a test tells it to.

local json = require "m2m.base.json"
local process = require "spec.support.process"
local raw = require "spec.support.raw"
local support = require "spec.support"

local http = {}

--- The HTTP side of a service, on a free port. `args` are the command line's.
function http.serve(fleet, args)
  args = args or {}
  args.http = args.http or "127.0.0.1:0"
  return assert(require("m2m.fleet.api").start(fleet, args))
end

--- The files of a new certificate for 127.0.0.1, and of its key.
function http.certificate()
  local folder = support.folder()
  assert(0 == process.start {
    "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-subj", "/CN=fleet",
    "-addext", "subjectAltName=IP:127.0.0.1", "-out", "cert.pem", "-keyout", "key.pem",
    cwd = folder, env = { LD_PRELOAD = false },
  }:wait())
  return folder .. "/cert.pem", folder .. "/key.pem"
end

function http.escape(bytes)
  return (bytes:gsub("[^A-Za-z0-9_-]", function(byte) return ("%%%02X"):format(byte:byte()) end))
end

local Client = {}
Client.__index = Client

function http.connect(address)
  return setmetatable({ stream = raw.connect(address), host = address:match "://(.*)" }, Client)
end

--- A table is sent as JSON. A header that is false is left out.
function Client:send(method, target, body, headers)
  body = type(body) == "table" and json.text(body) or body
  local all, lines = { Host = self.host, ["Content-Length"] = body and #body }, { ("%s %s HTTP/1.1"):format(method, target) }
  for name, value in pairs(headers or {}) do all[name] = value end
  for name, value in pairs(all) do lines[#lines + 1] = value and name .. ": " .. value or nil end
  self.stream:send(table.concat(lines, "\r\n") .. "\r\n\r\n" .. (body or ""))
end

--- Gives the status, and the headers by their names in lower case.
function Client:head()
  local head, headers = self.stream:take(function(buffer) return buffer:match "^(.-\r\n)\r\n()" end), {}
  for name, value in head:gmatch "\n([^:]+): ([^\r]*)" do headers[name:lower()] = value end
  return tonumber(head:match "^HTTP/1%.[01] (%d+)"), headers
end

--- The next piece of a chunked body; "" at its end.
function Client:chunk()
  return self.stream:take(function(buffer)
    local digits, start = buffer:match "^(%x+)\r\n()"
    local stop = digits and start + tonumber(digits, 16)
    if stop and #buffer > stop then return buffer:sub(start, stop - 1), stop + 2 end
  end)
end

function Client:body(headers)
  if not headers["transfer-encoding"] then
    local size = tonumber(headers["content-length"] or 0)
    return self.stream:take(function(buffer) return #buffer >= size and buffer:sub(1, size) or nil, size + 1 end)
  end
  local pieces = {}
  repeat pieces[#pieces + 1] = self:chunk() until pieces[#pieces] == ""
  return table.concat(pieces)
end

--- Gives the status, the body, which is decoded if it is JSON, the headers, and the body as it came.
function Client:response()
  local status, headers = self:head()
  local body = self:body(headers)
  return status, headers["content-type"] == "application/json" and assert(json.decode(body)) or body, headers, body
end

function Client:call(...)
  self:send(...)
  return self:response()
end

--- The data of the next Server-Sent Event of this type.
function Client:event(wanted)
  while true do
    local frame, rest = self.events:match "^(.-)\n\n(.*)$"
    self.events = rest or self.events .. self:chunk()
    local data = frame and frame:match("^event: " .. wanted .. "\ndata: ([^\n]*)$")
    if data then return assert(json.decode(data)) end
  end
end

--- A client that is subscribed to events.
function http.follow(address, query)
  local client = http.connect(address)
  client:send("GET", "/api/v1/events" .. (query or ""))
  local status, headers = client:head()
  assert(status == 200 and headers["content-type"] == "text/event-stream", status)
  client.events = client:chunk()
  return client
end

local Closer = { __close = function(self) self.client.stream:close() end }

--- One request, on a connection of its own.
function http.call(address, ...)
  local once <close> = setmetatable({ client = http.connect(address) }, Closer)
  return once.client:call(...)
end

return http
