local bysant = require "m2m.bysant"
local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local names = require("m2m.base.check").sorted_keys
local support = require "spec.support"
local updates = require "spec.support.updates"

local TYPES = { map = "object", list = "array", float = "number" }

local function has(list, wanted)
  for _, member in ipairs(type(list) == "table" and list or { list }) do
    if member == wanted then return true end
  end
end

--- The part of JSON Schema that the description uses. A member that it does not name is a fault too.
local function find_fault(document, schema, value)
  if schema["$ref"] then return find_fault(document, document.components.schemas[schema["$ref"]:match "%a+$"], value) end
  local choices, fault = schema.oneOf or schema.anyOf, nil
  for _, choice in ipairs(choices or {}) do
    fault = find_fault(document, choice, value)
    if not fault then break end
  end
  if choices or not schema.type then return fault end
  local kind = bysant.type(value)
  if not (has(schema.type, TYPES[kind] or kind) or kind == "integer" and schema.type == "number") then return kind end
  if schema.enum and not has(schema.enum, value) then return value end
  for _, name in ipairs(schema.required or {}) do
    if value[name] == nil then return name .. " is missing" end
  end
  for key, member in pairs(type(value) == "table" and value or {}) do
    local inner = schema.items or schema.additionalProperties or (schema.properties or { [key] = {} })[key]
    fault = not inner and "not described" or find_fault(document, inner, member)
    if fault then return key .. ": " .. fault end
  end
end

describe("the OpenAPI description", function()
  local fleet, api, document

  before_each(function()
    fleet = fleets.open()
    api = http.serve(fleet)
    document = select(2, http.call(api.address, "GET", "/api/v1/openapi.json"))
  end)

  local function operations()
    local found = {}
    for path, methods in pairs(document.paths) do
      for method, operation in pairs(methods) do found[method:upper() .. " " .. path] = operation end
    end
    return found
  end

  it("has the routes that the server has, and that the manual lists", function()
    local served, listed = {}, {}
    for _, route in ipairs(require("m2m.fleet.api.router").routes) do served[route.method .. " " .. route.path] = true end
    for method, path in updates.read("docs/fleet-api.md"):gmatch "\n| `(%u+) (/[^`]*)`" do
      listed[method .. " " .. path:gsub("ID", "{id}"):gsub("N", "{number}")] = true
    end
    assert.same(names(served), names(operations()))
    assert.same(names(served), names(listed))
  end)

  it("has every method that a path takes: any other gets 405", function()
    for path, methods in pairs(document.paths) do
      local allowed = { HEAD = methods.get }
      for method in pairs(methods) do allowed[method:upper()] = true end
      for _, method in ipairs { "GET", "POST", "PUT", "DELETE", "PATCH", "OPTIONS" } do
        local status, _, headers = http.call(api.address, method, path:gsub("{%a+}", "1") .. "?unknown")
        local expected = allowed[method] and { 400 } or { 405, table.concat(names(allowed), ", ") }
        assert.same(expected, { status, headers.allow }, method .. " " .. path)
      end
    end
  end)

  it("is true of what every route answers", function()
    local package = require("m2m.sys.crypto").to_base64(updates.signer().sign("return", 1, "boiler"))
    fleets.report(fleet, "1", "s", { v = 1.5, text = "\xff" }):close()
    support.eventually(function() return not fleet:device("1").connected end)
    local untried, by_name = {}, {}
    for route, operation in pairs(operations()) do
      untried[operation.operationId], by_name[operation.operationId] = true, { route = route, operation = operation }
    end
    for _, step in ipairs {
      { "setCredentials", body = { password = "p" } }, { "listDevices" }, { "getDevice" }, { "listValues" },
      { "listHistory", query = "?path=s.v" }, { "listHistory", query = "?path=s.v&buckets=1" },
      { "exportHistory", query = "?path=s.v" }, { "sendCommand", body = { path = "s", key = "k" } }, { "getCommand" },
      { "listClients" }, { "cancelCommand" }, { "listCommands" }, { "getClientData" },
      { "startUpdate", body = { package = package, devices = { "1" } } }, { "getUpdate" }, { "listUpdates" },
      { "addShortcutMap", body = { text = "version 1\nmessage.path\n{\n1 boiler\n}" } }, { "listShortcutMaps" },
      { "removeShortcutMap" }, { "postClientData", body = { settings = { { key = "s.v", value = 1 } } } },
      { "postClientSecurity", body = { authentication = "NONE" } }, { "resetProvisioning" }, { "removeCredentials" },
      { "removeDevice" }, { "getInfo" }, { "getDescription" }, { "getMetrics" }, { "getHealth" }, { "followEvents" },
    } do
      local method, path = by_name[step[1]].route:match "(%u+) (.*)"
      local client = http.connect(api.address)
      client:send(method, path:gsub("{%a+}", "1") .. (step.query or ""), step.body)
      local status, headers = client:head()
      local response = assert(by_name[step[1]].operation.responses[tostring(status)], step[1] .. " gave " .. status)
      local media, content = next(response.content or {})
      assert.equal(media, headers["content-type"] and headers["content-type"]:match "^[^;]*")
      if media == "application/json" then
        assert.is_nil(find_fault(document, content.schema, require("m2m.json").decode(client:body(headers))), step[1])
      end
      untried[step[1]] = nil
    end
    assert.same({}, untried)
  end)
end)
