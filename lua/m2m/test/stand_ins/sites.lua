-- Stand-ins for the HTTP servers that a simulated script asks.

local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local headers = require "m2m.http.headers"
local task = require "m2m.loop.task"
local timers = require "m2m.loop.timers"
local urls = require "m2m.http.url"

---@class m2m.SimulatedResponse
---@field status? integer
---@field headers? table<string, string>
---@field body? string
---@field delay? number

---@class m2m.SimulatedSite
---@field requests table[]

---@class m2m.SimulatedSites
---@field private by_prefix table<string, {site: m2m.SimulatedSite, response: any}>
local Sites = {}
Sites.__index = Sites

local WHERE = "simulation:http"
local RESPONSE = {
  status = check.integer(100, 999), headers = check.table, body = check.string, delay = check.seconds,
}

---@return m2m.SimulatedSites
function Sites.new()
  return setmetatable({ by_prefix = {} }, Sites)
end

---@param prefix string
---@param response? m2m.SimulatedResponse|function
---@return m2m.SimulatedSite
function Sites:add(prefix, response)
  local where, problem = urls.parse(check.argument(WHERE, "url", prefix, check.string), urls.WEB_PORTS)
  if not where then check.misuse("%s: the URL cannot be used: %s", WHERE, problem) end
  ---@cast where -nil
  if type(response) ~= "function" then response = check.options(WHERE, response, RESPONSE) end
  local site = { requests = {} }
  self.by_prefix[urls.format(where)] = { site = site, response = response }
  return site
end

---@private
---@param url string
---@return table? entry with the longest prefix of it
function Sites:find(url)
  local longest = ""
  for prefix in pairs(self.by_prefix) do
    if #prefix > #longest and url:sub(1, #prefix) == prefix then longest = prefix end
  end
  return self.by_prefix[longest]
end

---@param fields table<string, any>
---@return table<string, string> headers as m2m.http gives them to a script
local function as_received(fields)
  local lines = { "HTTP/1.1 200 OK" }
  for name, value in pairs(fields) do lines[#lines + 1] = ("%s: %s"):format(name, value) end
  return (assert(headers.parse(table.concat(lines, "\r\n") .. "\r\n\r\n")))
end

---@param response m2m.SimulatedResponse|function
---@param seen table
---@return m2m.SimulatedResponse?
local function choose(response, seen)
  if type(response) ~= "function" then return response end
  local chosen = response(seen)
  return chosen and check.options(WHERE, chosen, RESPONSE)
end

---@param request m2m.HttpRequest
---@return m2m.HttpResponse?
---@return string? cause
---@return string? code
function Sites:send(request)
  local url, fields = urls.format(request.url), {}
  local entry = self:find(url)
  if not entry then return nil, "the test has no stand-in for it", "refused" end
  for _, field in ipairs(request.fields) do fields[field.name] = field.value end
  local seen = {
    method = request.method, url = url, headers = as_received(fields), body = request.body or "",
  }
  table.insert(entry.site.requests, seen)
  local response = task.try("the stand-in for " .. url, choose, entry.response, seen)
  if not response then return nil, "connection refused", "refused" end
  local delay, body = response.delay or 0, response.body or ""
  local time_left = math.max(0, request.deadline - clock.now())
  timers.sleep(math.min(delay, time_left))
  if delay > time_left then return nil, "timed out", "timeout" end
  if #body > request.max_body then
    return nil, ("the response's body is over 'max_body', %d bytes"):format(request.max_body), "too_large"
  end
  return { status = response.status or 200, headers = as_received(response.headers or {}), body = body }
end

return Sites
