-- Redirects: the request that follows a response, and what it may take along.

local check = require "m2m.base.check"
local url = require "m2m.http.url"

local redirect = {}

local STATUSES = { [301] = true, [302] = true, [303] = true, [307] = true, [308] = true }

-- Any other header could be a key, as X-Api-Key is.
local FOR_ANY_SERVER = {
  ["accept"] = true, ["accept-encoding"] = true, ["accept-language"] = true, ["cache-control"] = true,
  ["content-encoding"] = true, ["content-language"] = true, ["content-type"] = true,
  ["if-modified-since"] = true, ["if-none-match"] = true, ["if-range"] = true, ["range"] = true,
  ["user-agent"] = true,
}

---@param response m2m.HttpResponse
---@return boolean
function redirect.is_asked(response)
  return STATUSES[response.status] ~= nil and response.headers.location ~= nil
end

---@param from m2m.Url
---@param to m2m.Url
---@return boolean is_same also from http to https, on the default ports
local function is_same_server(from, to)
  if from.host ~= to.host then return false end
  if from.scheme == to.scheme then return from.port == to.port end
  return from.port == url.WEB_PORTS.http and to.port == url.WEB_PORTS.https
end

---@param status integer
---@param method string
---@return boolean
local function turns_to_get(status, method)
  if status == 303 then return method ~= "HEAD" end
  return status < 303 and method == "POST"
end

---@param fields m2m.HttpField[]
---@param is_kept fun(name: string): boolean?
---@return m2m.HttpField[]
local function filter(fields, is_kept)
  local kept = {}
  for _, field in ipairs(fields) do
    if is_kept(field.name:lower()) then kept[#kept + 1] = field end
  end
  return kept
end

---@param request m2m.HttpRequest
---@param response m2m.HttpResponse that asks for a redirect
---@return m2m.HttpRequest?
---@return string? problem
function redirect.follow(request, response)
  local from = request.url
  local to, problem = url.resolve(from, response.headers.location)
  if not to then return nil, "it redirects to a URL that cannot be used: " .. problem end
  if from.scheme == "https" and to.scheme == "http" then
    return nil, ("it redirects to %s, which is not encrypted"):format(url.origin(to))
  end
  local following = check.merge(request, { url = to })
  if not is_same_server(from, to) then
    following.fields = filter(request.fields, function(name) return FOR_ANY_SERVER[name] end)
    following.tls = { ca = request.tls.ca }
  elseif not to.user then
    to.user, to.password = from.user, from.password
  end
  if turns_to_get(response.status, request.method) then
    following.method, following.body = "GET", nil
    following.fields = filter(following.fields, function(name) return not name:find "^content%-" end)
  end
  return following
end

return redirect
