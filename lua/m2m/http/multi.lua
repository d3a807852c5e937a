-- libcurl's multi interface on our loop: transfers that run side by side, and the connections that they
-- leave for later ones. Only the timer of a transfer's wait keeps the loop running.

local Future = require "m2m.loop.future"
local interrupt = require "m2m.loop.interrupt"
local jobs = require "m2m.loop.jobs"
local resources = require "m2m.loop.resources"
local uv = require "luv"

---@class m2m.TransferOptions
---@field url string
---@field method string
---@field is_idempotent? boolean it may be sent again if a reused connection ends with no answer
---@field headers string[] lines, as CURLOPT_HTTPHEADER takes them
---@field body? string
---@field no_body? boolean the response has none
---@field user? string
---@field password? string
---@field proxy string empty for none
---@field proxy_user? string
---@field proxy_password? string
---@field accept_encoding? string empty for all that libcurl can decompress
---@field ca? string
---@field skips_ca_bundle? boolean with no `ca`, only the system's folder of authorities is trusted
---@field cert? string
---@field key? string
---@field connect_to? string[] as CURLOPT_CONNECT_TO takes them
---@field resolve? string[] as CURLOPT_RESOLVE takes them
---@field is_numeric boolean the first hop is an IP address, so no lookup is needed
---@field connect_timeout_ms? integer shared among the first hop's addresses
---@field max_head integer
---@field max_body integer

---@class m2m.TransferOutcome
---@field result integer a CURLcode. With 0 come the next three fields, and otherwise the rest.
---@field status integer
---@field head string
---@field body string
---@field error string libcurl's words
---@field errno integer 0 for none
---@field proxy_status integer of the answer to CONNECT; 0 for none
---@field wants_addresses boolean libcurl would have had to look a name up. Try again with `resolve`.
---@field was_not_resent boolean a reused connection ended with no answer, and it is not idempotent
---@field is_head_over boolean
---@field is_body_over boolean
---@field lacks_memory boolean

---@class m2m.Multi: m2m.Resource
---@field private handle? table
---@field private poll? uv.uv_poll_t
---@field private is_closed? boolean
---@field package waits table<m2m.TransferWait, true>
local Multi = { __name = "m2m.http.multi" }
Multi.__index = Multi

local MAX_IDLE_CONNECTIONS = 8

---@class m2m.TransferWait
---@field multi m2m.Multi
---@field ended m2m.Future
---@field transfer? table
local Wait = {}

-- Also runs when the waiting task is cancelled.
function Wait:__close()
  self.multi.waits[self] = nil
  if self.transfer then interrupt.sheltered(self.transfer.close, self.transfer) end
end

---It belongs to the running owner, and opens nothing before its first transfer.
---@return m2m.Multi
function Multi.new()
  return resources.add(setmetatable({ waits = {} }, Multi))
end

---@private
function Multi:run()
  if not self.handle:run() then return end
  for wait in pairs(self.waits) do
    if wait.transfer and wait.transfer:is_done() then wait.ended:resolve(true) end
  end
end

---Raises if the system has no libcurl.
---@private
---@return integer|string|nil cause of a failure, for m2m.net.failure
function Multi:open()
  local handle, errno = require("m2m.sys.curl").open(MAX_IDLE_CONNECTIONS)
  if not handle then return errno end
  interrupt.survive_sigpipe() -- some TLS libraries' writes raise it
  local poll = resources.handle(assert(uv.new_poll(handle:fileno())))
  poll:start("r", function() jobs.protect(self.run, self) end)
  poll:unref()
  self.handle, self.poll = handle, poll
end

---Waits.
---@param options m2m.TransferOptions
---@param timeout number
---@return m2m.TransferOutcome?
---@return integer|string|nil cause "ECANCELED" once closed; else for m2m.net.failure
function Multi:perform(options, timeout)
  if self.is_closed then return nil, "ECANCELED" end
  local cause = not self.handle and self:open()
  if cause then return nil, cause end
  local wait <close> = setmetatable({ multi = self, ended = Future.new() }, Wait)
  self.waits[wait] = true
  wait.transfer = self.handle:start(options)
  wait.ended:wait(timeout)
  if self.is_closed then return nil, "ECANCELED" end
  if not wait.transfer:is_done() then return nil, "ETIMEDOUT" end
  return wait.transfer:outcome()
end

---Ends its transfers and its connections.
function Multi:close()
  if not resources.remove(self) then return end
  self.is_closed = true
  if self.handle then
    resources.close_handle(self.poll)
    interrupt.sheltered(self.handle.close, self.handle)
  end
  for wait in pairs(self.waits) do wait.ended:resolve(false) end
end

return Multi
