-- Puts a transfer's failure into words and one of our codes.

local net_failure = require "m2m.net.failure"
local text = require "m2m.base.text"

local failure = {}

local COULDNT_CONNECT, SEND_ERROR, RECV_ERROR, PEER_FAILED_VERIFICATION = 7, 55, 56, 60

local NOT_HTTP = { "the answer is not valid HTTP", "malformed" }
local NO_ANSWER = { "the connection closed with no answer", "closed" }
local NO_TLS = { "TLS failed", "tls" }
local BAD_IDENTITY = { "'tls.cert' and 'tls.key' cannot be used", "tls" }
local UNRESOLVED = { "the name does not resolve", "unresolved" }

-- By CURLcode.
local KNOWN = {
  [1] = NOT_HTTP,
  [3] = { "the URL cannot be used", "invalid" },
  [5] = UNRESOLVED,
  [6] = UNRESOLVED,
  [8] = NOT_HTTP,
  [16] = NOT_HTTP,
  [18] = { "the connection closed before the end of the body", "closed" },
  -- Before it had result 100, libcurl gave this one for a line of over 100 KiB.
  [27] = { "a header is too large, or memory is short", "too_large" },
  [28] = { "timed out", "timeout" },
  [35] = NO_TLS,
  [52] = NO_ANSWER,
  [58] = BAD_IDENTITY,
  [59] = NO_TLS,
  [60] = { "the server's certificate is refused", "certificate" },
  [61] = { "the body cannot be decompressed", "malformed" },
  [77] = { "the trusted certificates cannot be read", "tls" },
  [92] = { "the server ended the stream", "closed" },
  [97] = { "the proxy refused", "proxy" },
  [100] = { "a header is too large", "too_large" },
}

---@param cause integer|string an errno, or its name
---@return string words
---@return string code
function failure.of_system(cause)
  if cause == "ECANCELED" then return "the script has ended", "closed" end
  return net_failure.explain(cause)
end

---@param outcome m2m.TransferOutcome
---@return boolean whether the server's certificate was refused, so that nothing was sent
function failure.is_untrusted(outcome)
  return outcome.result == PEER_FAILED_VERIFICATION
end

---libcurl has one result for a lost connection, for a TLS alert that follows the handshake, and for bad
---chunks.
---@param outcome m2m.TransferOutcome
---@return string[] known
local function of_stream(outcome)
  if outcome.error:lower():find "alert" then return NO_TLS end
  if outcome.error:lower():find "chunk" then return NOT_HTTP end
  return { "the connection was lost", "closed" }
end

---@param outcome m2m.TransferOutcome
---@param options m2m.TransferOptions
---@return string words
---@return string code
function failure.of_transfer(outcome, options)
  local result = outcome.result
  if outcome.is_head_over then
    return ("the response's headers are over %d bytes"):format(options.max_head), "too_large"
  elseif outcome.is_body_over then
    return ("the response's body is over 'max_body', %d bytes"):format(options.max_body), "too_large"
  elseif outcome.was_not_resent then
    return NO_ANSWER[1], NO_ANSWER[2]
  elseif outcome.lacks_memory then
    return "not enough memory", "limit"
  elseif outcome.proxy_status >= 300 then
    return ("the proxy answered with status %d"):format(outcome.proxy_status), "proxy"
  elseif result == COULDNT_CONNECT and outcome.errno ~= 0 then
    return net_failure.explain(outcome.errno)
  end
  local known = KNOWN[result]
  if result == SEND_ERROR or result == RECV_ERROR then known = of_stream(outcome) end
  -- Later versions of libcurl call a key that does not fit a bad argument.
  if not known and outcome.error:find "private key" then known = BAD_IDENTITY end
  -- These words can quote the server.
  local detail = text.printable(outcome.error)
  if not known then return detail, "network" end
  return ("%s (%s)"):format(known[1], detail), known[2]
end

return failure
