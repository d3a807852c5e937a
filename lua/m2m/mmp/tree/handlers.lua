-- What an exposed tree does at each of its endpoints. It is loaded at the first request.

local Reply = require "m2m.mmp.tree.reply"
local Subscribers = require "m2m.mmp.tree.subscribers"
local packet = require "m2m.mmp.wire.packet"
local readings = require "m2m.mmp.tree.readings"
local types = require "m2m.tree.types"

---Each takes the exposure, the caller, and the payloads after the endpoint.
local handlers = {}

---@param exposure m2m.Exposure
---@return m2m.Subscribers
local function subscribers_of(exposure)
  exposure.subscribers = exposure.subscribers or Subscribers.new(exposure.tree, exposure.client)
  return exposure.subscribers
end

---Each value leaves as soon as it is read, so that it cannot follow one that another `get` read later.
---@param read m2m.MmpRead
---@return function handler
local function reporter(read)
  return function(exposure, caller, path)
    local top = exposure.tree:find(path)
    if not top then return nil, "no such path", "not_found" end
    local reply = Reply.new(exposure.client, caller.sender)
    local news <close> = subscribers_of(exposure):overhear()
    local problem, code = readings.walk(top, path, caller.sender, function(node, node_path)
      if not reply:await_room() then return end
      news.told:remove(node_path)
      local messages, failure, failure_code
      if node.loops and node ~= top then
        messages, failure, failure_code =
          node.loops:read(caller.sender, function() return read(node, node_path, caller) end)
      else
        messages, failure, failure_code = read(node, node_path, caller)
      end
      for _, message in ipairs(messages) do
        if reply:await_room() then reply:send(news:latest(message)) end
      end
      return failure, failure_code
    end)
    local unsent = reply:finish()
    if problem or unsent then return nil, problem or unsent, code end
  end
end

handlers.get, handlers.describe = reporter(readings.values), reporter(readings.descriptions)

---@param exposure m2m.Exposure
---@param caller table
---@param path string
---@return any result
---@return string? message
---@return string? code
function handlers.watch(exposure, caller, path)
  if not exposure.tree:find(path) then return nil, "no such path", "not_found" end
  return subscribers_of(exposure):add(caller.sender, path)
end

---@param exposure m2m.Exposure
---@param caller table
---@param path string
---@return any result
---@return string? message
---@return string? code
function handlers.watching(exposure, caller, path)
  if subscribers_of(exposure):is_current(caller.sender, path) then return true end
  return nil, "no such watch", "not_found"
end

---@param exposure m2m.Exposure
---@param caller table
---@param path string
---@return any result
---@return string? message
---@return string? code
function handlers.unwatch(exposure, caller, path)
  if not exposure.tree:find(path) then return nil, "no such path", "not_found" end
  subscribers_of(exposure):remove(caller.sender, path)
end

-- It goes wherever a read of the whole tree would.
handlers[packet.PROBE] = function(exposure, caller, ...)
  local hops, is_hidden = { ... }, false
  readings.walk(exposure.tree:find "", "", caller.sender, function(node)
    if node.loops and node.loops:probe(hops, caller.sender) then is_hidden = true end
  end)
  if is_hidden then return nil, "a program further on does not know probes", "not_found" end
end

---@param exposure m2m.Exposure
---@param caller table
---@param path string
---@param text string
---@return any result
---@return string? message
---@return string? code
function handlers.set(exposure, caller, path, text)
  local turn <close> = exposure.tree.write_locks[path]:queue()
  turn:wait()
  local done, problem, code = exposure.tree:set_text(path, text, caller)
  return done, problem, code == "refused" and "value" or code
end

---@param exposure m2m.Exposure
---@param caller table
---@param path string
---@param ... string
---@return any result
---@return string? message
---@return string? code
function handlers.call(exposure, caller, path, ...)
  local payloads, args = { ... }, {}
  if #payloads % 2 == 1 then return nil, "a name has no value", "too_few" end
  for i = 1, #payloads, 2 do
    local position = payloads[i]:find "^[1-9]%d?%d?%d?$" and tonumber(payloads[i])
    args[position or payloads[i]] = types.guess(payloads[i + 1])
  end
  return exposure.tree:call(path, args, caller)
end

return handlers
