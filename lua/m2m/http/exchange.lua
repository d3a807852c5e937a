-- One request and its response, through libcurl.

local clock = require "m2m.loop.clock"
local failure = require "m2m.http.failure"
local headers = require "m2m.http.headers"
local pem = require "m2m.base.pem"
local proxy = require "m2m.http.proxy"
local resolve = require "m2m.net.resolve"
local url = require "m2m.http.url"

local exchange = {}

local MAX_HEAD = 64 * 1024
local MAX_MILLISECONDS = (1 << 31) - 1

-- Servers answer 411 to these without a Content-Length.
local HAS_BODY = { POST = true, PUT = true, PATCH = true }

local IDEMPOTENT = { GET = true, HEAD = true, PUT = true, DELETE = true, OPTIONS = true, TRACE = true }

---A line that ends in its colon stops libcurl from adding that header.
local DEFAULT_LINES = { "User-Agent: m2m", "Expect:", "Content-Type:" }

---@type boolean? nil until it is needed
local prefers_ca_folder

---libcurl's own words for a file that is missing or wrong do not say which it is.
---@param tls m2m.HttpTls
---@return string? problem
local function check_files(tls)
  local files = {
    { tls.ca, "CERTIFICATE" }, { tls.cert, "CERTIFICATE" }, { tls.key or tls.cert, "PRIVATE KEY" },
  }
  for _, file in ipairs(files) do
    local problem = file[1] and select(2, pem.read(file[1], file[2]))
    if problem then return problem end
  end
end

---@param fields m2m.HttpField[]
---@return string[]
local function header_lines(fields)
  local lines = {}
  for i, field in ipairs(fields) do
    lines[i] = field.value == "" and field.name .. ";" or field.name .. ": " .. field.value
  end
  for _, line in ipairs(DEFAULT_LINES) do
    if not headers.has(fields, line:match "^[^:]*":lower()) then lines[#lines + 1] = line end
  end
  return lines
end

---libcurl checks a certificate against its URL's host. So it gets the name there, and is told to connect
---to the real host.
---@param options m2m.TransferOptions
---@param request m2m.HttpRequest
local function use_name(options, request)
  local where = request.url
  options.url = ("https://%s:%d%s"):format(url.bracket(request.tls.name), where.port, where.target)
  options.connect_to = { ("::%s:%d"):format(url.bracket(where.host), where.port) }
  if not headers.has(request.fields, "host") then
    table.insert(options.headers, "Host: " .. url.authority(where))
  end
end

---@param request m2m.HttpRequest
---@param via? m2m.Url the proxy
---@return m2m.TransferOptions
local function options_for(request, via)
  local where, tls = request.url, request.tls
  local options = {
    url = url.format(where), method = request.method, headers = header_lines(request.fields),
    body = request.body, no_body = request.method == "HEAD", user = where.user, password = where.password,
    proxy = "", is_numeric = url.is_ip((via or where).host), max_head = MAX_HEAD, max_body = request.max_body,
    is_idempotent = IDEMPOTENT[request.method],
  }
  if HAS_BODY[request.method] then options.body = request.body or "" end
  if not headers.has(request.fields, "accept-encoding") then options.accept_encoding = "" end
  if via then
    options.proxy = ("%s://%s:%d"):format(via.scheme, url.bracket(via.host), via.port)
    options.proxy_user, options.proxy_password = via.user, via.password
  end
  if where.scheme == "https" then
    options.ca, options.cert, options.key = tls.ca, tls.cert, tls.key or tls.cert
    if tls.name then use_name(options, request) end
  end
  return options
end

---@param multi m2m.Multi
---@param options m2m.TransferOptions
---@param deadline number
---@return m2m.TransferOutcome?
---@return integer|string|nil cause
local function attempt(multi, options, deadline)
  local left = deadline - clock.now()
  if left <= 0 then return nil, "ETIMEDOUT" end
  options.connect_timeout_ms = math.min(math.ceil(left * 1000) + 1, MAX_MILLISECONDS)
  return multi:perform(options, left)
end

---A name is looked up only when libcurl has neither a connection nor fresh addresses for it.
---@param multi m2m.Multi
---@param options m2m.TransferOptions
---@param first_hop m2m.Url
---@param deadline number
---@return m2m.TransferOutcome?
---@return integer|string|nil cause
local function transfer(multi, options, first_hop, deadline)
  local outcome, cause = attempt(multi, options, deadline)
  if not (outcome and outcome.wants_addresses) then return outcome, cause end
  local addresses, problem = resolve.addresses(first_hop.host, math.max(0, deadline - clock.now()))
  if not addresses then return nil, problem end
  local bracketed = {}
  for i, address in ipairs(addresses) do bracketed[i] = url.bracket(address) end
  -- With the plus, the entry expires after a minute.
  options.resolve = { ("+%s:%d:%s"):format(first_hop.host, first_hop.port, table.concat(bracketed, ",")) }
  return attempt(multi, options, deadline)
end

---Reading the system's bundle of authorities stops the loop for tens of milliseconds at each connection. So
---its folder is tried first, until the bundle proves to have more.
---@param multi m2m.Multi
---@param options m2m.TransferOptions
---@param first_hop m2m.Url
---@param deadline number
---@return m2m.TransferOutcome?
---@return integer|string|nil cause
local function transfer_with_system_trust(multi, options, first_hop, deadline)
  if prefers_ca_folder == nil then prefers_ca_folder = require("m2m.sys.curl").has_ca_folder() end
  options.skips_ca_bundle = prefers_ca_folder
  local outcome, cause = transfer(multi, options, first_hop, deadline)
  if not (options.skips_ca_bundle and outcome and failure.is_untrusted(outcome)) then
    return outcome, cause
  end
  options.skips_ca_bundle = false
  outcome, cause = transfer(multi, options, first_hop, deadline)
  if outcome and outcome.result == 0 then prefers_ca_folder = false end
  return outcome, cause
end

---libcurl takes the end of the connection for the end of the headers.
---@param outcome m2m.TransferOutcome
---@return m2m.HttpResponse?
---@return string? words
---@return string? code
local function response_of(outcome)
  local fields = headers.parse(outcome.head)
  if not fields or outcome.status < 200 then
    return nil, "the connection closed before the end of the headers", "closed"
  end
  return { status = outcome.status, headers = fields, body = outcome.body }
end

---Waits.
---@param multi m2m.Multi
---@param request m2m.HttpRequest
---@return m2m.HttpResponse?
---@return string? words
---@return string? code
function exchange.send(multi, request)
  local via, problem = proxy.choose(request.url)
  if problem then return nil, problem, "proxy" end
  problem = request.url.scheme == "https" and check_files(request.tls) or nil
  if problem then return nil, problem, "tls" end
  local options = options_for(request, via)
  local perform = transfer
  if request.url.scheme == "https" and not options.ca then perform = transfer_with_system_trust end
  local outcome, cause = perform(multi, options, via or request.url, request.deadline)
  if outcome and outcome.result == 0 then return response_of(outcome) end
  local words, code
  if outcome then
    words, code = failure.of_transfer(outcome, options)
  else
    words, code = failure.of_system(cause --[[@as string]])
  end
  if via then words = ("%s, through the proxy %s"):format(words, options.proxy) end
  return nil, words, code
end

return exchange
