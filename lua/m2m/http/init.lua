-- The public module m2m.http: checks a request, sends it as its owner's, and follows redirects.

local Future = require "m2m.loop.future"
local Owner = require "m2m.loop.owner"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local headers = require "m2m.http.headers"
local redirect = require "m2m.http.redirect"
local resources = require "m2m.loop.resources"
local timers = require "m2m.loop.timers"
local url = require "m2m.http.url"

local http = {}

---@class m2m.HttpTls
---@field ca? string
---@field cert? string
---@field key? string
---@field name? string

---@class m2m.HttpRequest
---@field url m2m.Url
---@field method string in upper case
---@field fields m2m.HttpField[]
---@field body? string
---@field tls m2m.HttpTls
---@field deadline number
---@field max_body integer
---@field max_redirects integer

---@class m2m.HttpResponse
---@field status integer
---@field headers table<string, string> by name in lower case
---@field body string

---Sends one request, and follows no redirect. It may wait until the request's deadline. A failure returns
---nil, its cause in words, and a code.
---@alias m2m.HttpSender fun(request: m2m.HttpRequest): m2m.HttpResponse?, string?, string?

local TIMEOUT, MAX_BODY, MAX_REDIRECTS = 30, 16 * 1024 * 1024, 10

local OPTIONS = {
  method = check.expect("a method, such as PUT", function(v)
    return type(v) == "string" and v:find(headers.TOKEN)
  end),
  headers = check.table, body = check.string, timeout = check.seconds, tls = check.table,
  max_body = check.integer(1, 1 << 30), max_redirects = check.integer(0, 100),
}

local FILE = check.expect("a file's name", function(v) return check.text.test(v) and not v:find "[\0\n]" end)

local TLS_OPTIONS = {
  ca = FILE, cert = FILE, key = FILE,
  name = check.expect("a host's name", function(v)
    return check.text.test(v) and (url.is_name(v) or v:find "^[%x:.]+$" and url.is_ip(v))
  end),
}

---Each owner has connections of its own, which close with it. Plain Lua's are under this module.
---@type table<table, m2m.Multi>
local multis = setmetatable({}, { __mode = "k" })

---@param given? table
---@return m2m.HttpTls
local function check_tls(given)
  local tls = check.merge(check.options("http.request: tls", given, TLS_OPTIONS))
  if tls.key and not tls.cert then check.misuse "http.request: 'tls.key' needs 'tls.cert'" end
  for _, name in ipairs { "ca", "cert", "key" } do tls[name] = tls[name] and Owner.locate(tls[name]) end
  return tls
end

---@param address string
---@param options? table
---@return m2m.HttpRequest?
---@return string? problem with the URL
local function new_request(address, options)
  check.argument("http.request", "url", address, check.string)
  options = check.options("http.request", options, OPTIONS)
  local body = options.body
  local method = (options.method or body and "POST" or "GET"):upper()
  if body and method == "HEAD" then check.misuse "http.request: a HEAD request has no 'body'" end
  local request = {
    method = method, body = body, fields = headers.check(options.headers or {}, #(body or "")),
    tls = check_tls(options.tls), deadline = clock.now() + (options.timeout or TIMEOUT),
    max_body = options.max_body or MAX_BODY, max_redirects = options.max_redirects or MAX_REDIRECTS,
  }
  local where, problem = url.parse(address, url.WEB_PORTS)
  request.url = where
  return where and request, problem
end

---@type m2m.HttpSender
local function send_nothing(request)
  return Future.new():wait(math.max(0, request.deadline - clock.now()))
end

---@return m2m.HttpSender sender of the running owner
local function find_sender()
  local surroundings = Owner.surroundings()
  if surroundings.send_http then return surroundings.send_http end
  -- A script whose transports are stand-ins must not reach the network this way either.
  if surroundings.transports then return send_nothing end
  local owner = Owner.running()
  local key = owner or http
  if not resources.is_open(multis[key]) then multis[key] = require("m2m.http.multi").new() end
  local multi = multis[key]
  return function(request)
    -- A handler that retries for ever ends with its owner, as it does in `m2m.sleep`.
    if owner and not resources.is_open(multi) then owner:sleep(timers.sleep, 0) end
    return require("m2m.http.exchange").send(multi, request)
  end
end

---@param request m2m.HttpRequest
---@param words? string
---@param code? string
---@return nil
---@return string message
---@return string? code
local function fail(request, words, code)
  return nil, ("cannot %s %s: %s"):format(request.method, url.origin(request.url), words), code
end

---@param send m2m.HttpSender
---@param request? m2m.HttpRequest
---@param problem? string why there is no request
---@return m2m.HttpResponse?
---@return string? message
---@return string? code
local function fetch(send, request, problem)
  if not request then return nil, "the URL cannot be used: " .. problem, "invalid" end
  Future.check_can_wait()
  for _ = 0, request.max_redirects do
    local response, words, code = send(request)
    if not response then return fail(request, words, code) end
    if request.max_redirects == 0 or not redirect.is_asked(response) then return response end
    local following, refusal = redirect.follow(request, response)
    if not following then return fail(request, refusal, "redirect") end
    request = following
  end
  return fail(request, ("there are more than %d redirects"):format(request.max_redirects), "redirect")
end

---@param address string
---@param options? table
---@return m2m.HttpResponse?
---@return string? message
---@return string? code
function http.request(address, options)
  return fetch(find_sender(), new_request(address, options))
end

-- An owner does not close what a call of its own is still making, so the waiting is outside that call.
return Owner.per_script(http, function(owner)
  return {
    request = function(address, options)
      return fetch(owner:call(find_sender), owner:call(new_request, address, options))
    end,
  }
end)
