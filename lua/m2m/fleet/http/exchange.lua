-- One request and its response. Once the client has gone, every method does nothing.

local Future = require "m2m.loop.future"
local strip_authority = require("m2m.fleet.http.target").strip_authority
local timers = require "m2m.loop.timers"

---@class m2m.HttpExchange
---@field method string
---@field target string the path and query, as they were sent
---@field authority? string the host and port, if the request's first line had them
---@field started? boolean the status has been given
---@field answered? boolean the whole response has
---@field ended? boolean the response has left, or the client has
---@field expendable? boolean it may be cut off, to make room for a new connection
---@field on_close? fun() called when it ends; must not wait
---@field private server m2m.HttpServer
---@field private connection m2m.HttpConnection
---@field private unread boolean there is a body that is yet to be asked for
---@field private progress? m2m.Future
local Exchange = {}
Exchange.__index = Exchange

-- For a body to come, and for a response to be taken; or for each piece of either.
local TRANSFER_TIMEOUT = 60
local PIECE = 128 << 10
local DISCARD_TIMEOUT, MAX_DISCARD = 5, 8 << 20

---@param server m2m.HttpServer
---@param connection m2m.HttpConnection
---@param method string
---@param target string
---@param has_body boolean
---@return m2m.HttpExchange
function Exchange.new(server, connection, method, target, has_body)
  server:set_deadline(connection, nil)
  local self = { server = server, connection = connection, method = method, unread = has_body }
  self.target, self.authority = strip_authority(target)
  return setmetatable(self, Exchange)
end

---@param name string in any case
---@return string? value
function Exchange:header(name)
  return not self.ended and self.server.daemon:header(self.connection.id, name) or nil
end

---@return boolean
function Exchange:only_reads()
  return self.method == "GET" or self.method == "HEAD"
end

---Calls the binding, and gives the client some time for its part.
---@private
---@param timeout number
---@param method string
---@param ... any
function Exchange:order(timeout, method, ...)
  if self.ended then return end
  local server = self.server
  server:set_deadline(self.connection, timeout)
  server:run_soon()
  server.daemon[method](server.daemon, self.connection.id, ...)
end

---@private
---@return string? body
---@return boolean? has_more
function Exchange:await_client()
  if self.ended then return nil end
  self.progress = Future.new()
  return self.progress:wait()
end

---@param body? string
---@param has_more? boolean
function Exchange:on_progress(body, has_more)
  if not self.progress or self.progress.results then return end
  self.server:set_deadline(self.connection, nil)
  self.progress:resolve(body, has_more)
end

function Exchange:on_end()
  self.ended = true
  if self.progress then self.progress:resolve(nil) end
  if self.on_close then self.on_close() end
end

---@private
---@return number bytes that the client has announced
function Exchange:length()
  return tonumber(self:header "Content-Length" or "") or 0
end

---@param limit integer
---@return string? body nil if it is larger than that, or never came
function Exchange:read(limit)
  if not self.unread then return "" end
  if self:length() > limit then return nil end
  self.unread = false
  self:order(TRANSFER_TIMEOUT, "receive", limit)
  return (self:await_client())
end

---As `read`, for a body that is too large to hold.
---@param limit integer
---@param consume fun(piece: string)
---@return boolean is_whole
function Exchange:read_pieces(limit, consume)
  if not self.unread then return true end
  if self:length() > limit then return false end
  self.unread = false
  local is_whole = true
  repeat
    self:order(TRANSFER_TIMEOUT, "receive", limit, PIECE)
    local piece, has_more = self:await_client()
    if piece then consume(piece) else is_whole = false end
    if has_more then timers.sleep(0) end -- or a fast client would keep devices waiting
  until not has_more
  return is_whole
end

---Closing on unread input resets the connection, and most clients would never see the response.
---@private
function Exchange:discard_body()
  if not self.unread or self:header "Expect" or self:length() > MAX_DISCARD then return end
  self.unread = false
  self:order(DISCARD_TIMEOUT, "receive", 0)
  self:await_client()
end

---@param status integer
---@param headers table<string, string>
---@param body? string without one, `write` and `finish` give it
function Exchange:respond(status, headers, body)
  self:discard_body()
  self.started = true
  self:order(TRANSFER_TIMEOUT, "respond", status, headers, body)
  self.answered = body ~= nil
end

---Waits until the library has taken it all, which it does only as fast as the client reads.
---@param bytes string
---@return boolean open
function Exchange:write(bytes)
  self:order(TRANSFER_TIMEOUT, "write", bytes)
  self:await_client()
  return not self.ended
end

function Exchange:finish()
  self.answered = true
  self:order(TRANSFER_TIMEOUT, "write", nil)
end

---From now on it ends as soon as the client hangs up, even with nothing to write.
function Exchange:watch()
  if not self.ended then self.server.daemon:watch(self.connection.id) end
end

function Exchange:abort()
  if not self.ended then self.server:drop(self.connection) end
end

return Exchange
