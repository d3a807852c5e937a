-- The routes of Sierra Wireless's Java server, so that its users' programs keep working.

local bysant = require "m2m.bysant"
local inputs = require "m2m.fleet.http.inputs"
local json = require "m2m.base.json"
local paging = require "m2m.fleet.paging"
local paths = require "m2m.tree.path"
local reply = require "m2m.fleet.http.reply"
local schemas = require "m2m.fleet.http.schemas"

-- That server kept a device's last 10 envelopes.
local RECENT = 10
local MAX_SETTINGS = 1000

local QUERY = { _ = inputs.optional(inputs.string, "Ignored: some clients add it to get past caches.") }

---@param fleet m2m.Fleet
local function list_clients(fleet)
  local lists = { ["in"] = bysant.list(), out = bysant.list() }
  local function fetch(options) return fleet:devices(options) end
  local done, message, code = paging.walk(fetch, {}, function(devices)
    for _, device in ipairs(devices) do
      if device.has_data then table.insert(lists["in"], device.id) end
      if device.commands_waiting > 0 then table.insert(lists.out, device.id) end
    end
    return true
  end)
  return done and lists, message, code
end

---@param readings {time: number, value: any}[]
---@return table[] entries
local function to_entries(readings)
  local entries = bysant.list()
  for i, reading in ipairs(readings) do
    local milliseconds = ("%.0f"):format(reading.time * 1000.0)
    entries[i] = { timestamp = milliseconds, value = bysant.list { reading.value } }
  end
  return entries
end

---It has no pages, so it is streamed a path at a time.
---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function read_data(fleet, call)
  local exchange = call.exchange
  local function fetch(options) return fleet:latest(call.id, options) end
  local done, message, code = paging.walk(fetch, {}, function(values, breathe)
    for _, latest in ipairs(values) do
      local readings, problem, cause = fleet:history(call.id, latest.path, { order = "desc", limit = RECENT })
      if not readings then return nil, problem, cause end
      local member = json.encode({ [latest.path] = to_entries(readings) }, nil, breathe):sub(2, -2)
      local lead = exchange.started and "," or "{"
      if not exchange.started then reply.send(exchange, 200, reply.JSON) end
      if not exchange:write(lead .. member) then return nil end
    end
    return true
  end)
  if not exchange.started and (done or code == "not_found") then
    reply.send(exchange, 200, reply.JSON, "{}\n")
    return true
  end
  if done and exchange:write "}\n" then exchange:finish() end
  return done, message, code
end

---@param settings {key: string, value: any}[]
---@return {path: string, body: table}[]? messages in the order in which their paths first come
---@return string? problem
local function group(settings)
  local messages, bodies = {}, {}
  for _, setting in ipairs(settings) do
    local path, key = setting.key:match "^(.+)%.([^.]+)$"
    if not paths.is_valid(path) then
      return nil, ("the key '%s' must be a path, a dot and a name"):format(setting.key)
    end
    if not bodies[path] then
      bodies[path] = bysant.map()
      messages[#messages + 1] = { path = path, body = bodies[path] }
    end
    bodies[path][key] = setting.value
  end
  return messages
end

---That server's users have no other way to run a command than by settings below a level `commands`.
---@param path string
---@return m2m.CommandKind?
local function kind_at(path)
  return not (path .. "."):find "%.commands%." and "write" or nil
end

---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function write_data(fleet, call)
  local messages, problem = group(call.body.settings)
  if not messages then return nil, problem, "invalid" end
  for i, message in ipairs(messages) do
    local options = { kind = kind_at(message.path) }
    local command, cause, code = fleet:send(call.id, message.path, message.body, options)
    if not command then
      return nil, ("%s; %d of %d paths were queued"):format(cause, i - 1, #messages), code
    end
  end
  return true
end

---@param constant string as in AES_CTR_128
---@return string name as in aes-ctr-128
local function our_name(constant)
  return (constant:lower():gsub("_", "-"))
end

---@param fleet m2m.Fleet
---@param call m2m.HttpCall
local function set_security(fleet, call)
  local auth, cipher = our_name(call.body.authentication), our_name(call.body.encryption or "NONE")
  if auth == "none" then
    if cipher ~= "none" then return nil, "'encryption' needs an 'authentication' too", "invalid" end
    return fleet:set_credentials(call.id, { unsigned = true })
  end
  if (call.body.password or "") == "" then return nil, "'authentication' needs a 'password'", "invalid" end
  return fleet:set_credentials(call.id, { password = call.body.password, auth = auth, cipher = cipher })
end

local IDS = schemas.list(schemas.ref "Bytes")
local ENTRY = schemas.object {
  timestamp = { type = "string", description = "POSIX milliseconds." },
  value = schemas.list(schemas.ref "Value"),
}
local SETTING = inputs.object {
  key = inputs.required(inputs.string, "A path, a dot and a name."),
  value = inputs.required(inputs.any, "What to write there."),
}

---@type m2m.HttpRoute[]
return {
  {
    name = "listClients", method = "GET", path = "/clients",
    summary = "As the Java server: the ids that have sent data, and those with commands waiting.",
    query = QUERY, returns = schemas.object { ["in"] = IDS, out = IDS }, run = list_clients,
  },
  {
    name = "getClientData", method = "GET", path = "/clients/{id}/data",
    summary = "As the Java server: the recent values of each path, newest first.",
    query = QUERY, returns = { type = "object", additionalProperties = schemas.list(ENTRY) },
    media = reply.JSON, run = read_data,
  },
  {
    name = "postClientData", method = "POST", path = "/clients/{id}/data",
    summary = "As the Java server: queue writes.",
    body = inputs.object {
      settings = inputs.required(inputs.list(SETTING, MAX_SETTINGS), "Those of one path make one command."),
    },
    status = 200, run = write_data,
  },
  {
    name = "postClientSecurity", method = "POST", path = "/clients/{id}/security",
    summary = "As the Java server: set a device's credentials.",
    body = inputs.object {
      authentication = inputs.required(inputs.one_of("NONE", "HMAC_MD5", "HMAC_SHA1"), "How it signs."),
      encryption = inputs.optional(
        inputs.one_of("NONE", "AES_CTR_128", "AES_CTR_256", "AES_CBC_128", "AES_CBC_256"),
        "NONE by default."),
      password = inputs.optional(inputs.string, "Needed unless it does not sign."),
    },
    status = 200, run = set_security,
  },
}
