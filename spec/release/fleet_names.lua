-- Finds the fleet server's public names: its routes and their JSON, its metrics, events and MQTT topics.

local Topics = require "m2m.fleet.bridge.topics"
local bridges = require "spec.support.bridge"
local files = require "spec.support.text_files"
local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local raw = require "spec.support.raw"

local function add_members(add, owner, schema)
  for name, member in pairs((schema.items or schema).properties or {}) do
    add("member", owner, name)
    for _, choice in ipairs(member.enum or {}) do add("member", owner, name .. "=" .. choice) end
    add_members(add, owner .. "." .. name, member)
  end
end

local function add_routes(add)
  local description = require "m2m.fleet.api.openapi"
  for path, operations in pairs(description.paths) do
    for method, operation in pairs(operations) do
      local route = method:upper() .. " " .. path
      add("route", route)
      for _, parameter in ipairs(operation.parameters) do
        if parameter["in"] == "query" then add("parameter", route, parameter.name) end
      end
      local body = operation.requestBody and operation.requestBody.content["application/json"].schema
      for name in pairs(body and body.properties or {}) do add("parameter", route, name) end
    end
  end
  for name, schema in pairs(description.components.schemas) do add_members(add, name, schema) end
end

--- The bridge's metrics show only while there is a bridge. Its broker here never answers.
local function add_metrics(add)
  local fleet = fleets.open()
  bridges.start(fleet, (raw.listen().address:gsub("^tcp", "mqtt")))
  local _, page = http.call(http.serve(fleet).address, "GET", "/metrics")
  for name in page:gmatch "# TYPE (%S+)" do add("metric", name) end
end

local function add_topics(add)
  local topics = Topics.new "m2m"
  for _, topic in ipairs { topics.status, topics.notices, topics:value("ID", "PATH") } do add("topic", topic) end
  for _, filter in ipairs(topics.filters) do add("topic", (filter:gsub("[+#]", { ["+"] = "ID", ["#"] = "PATH" }))) end
  for _, path in ipairs(files.find("lua/m2m/fleet/bridge", "*.lua")) do
    for subject in files.read(path):gmatch ':about%([%w_.]+, "(%a+)"' do add("topic", topics:about("ID", subject)) end
  end
end

--- Many take a fault to provoke, so they are read from the source.
local function add_types(add)
  for _, path in ipairs(files.find("lua/m2m/fleet -not -path '*/api/*' -not -path '*/http/*' -not -name routes.lua", "*.lua")) do
    for name in files.read(path):gmatch '%f[%w_]type = "([%l_]+)"' do
      add(path:find "/bridge/" and "notice" or "event", name)
    end
  end
end

return function(add)
  for _, find in ipairs { add_routes, add_metrics, add_topics, add_types } do find(add) end
end
