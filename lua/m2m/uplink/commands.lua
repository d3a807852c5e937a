-- What a device does with a server's payload: it runs each command once, and matches Responses to
-- the tickets of its own Messages.

local Journal = require "m2m.uplink.journal"
local Queue = require "m2m.base.queue"
local bysant = require "m2m.bysant"
local commands = require "m2m.uplink.actions"
local envelope = require "m2m.m3da.wire.envelope"
local log = require "m2m.base.log"
local need = require "m2m.base.need"
local shorten = require("m2m.base.text").shorten
local task = require "m2m.loop.task"

---@alias m2m.ResponseHandler fun(result: string|true|nil, message: string?, code: string?)

---@class m2m.Dispatcher
---@field private tree m2m.Tree
---@field private journal m2m.Journal
---@field private store fun(bytes: string, along: table[]?): true?, string? puts a record in the outbox
---@field private running integer
---@field private unanswered table<m2m.CommandId, true> of those that are running
---@field private ticket? integer the last that was drawn
---@field private awaited table<integer, m2m.ResponseHandler> by ticket
---@field private by_age m2m.Queue of the latest tickets
local Dispatcher = {}
Dispatcher.__index = Dispatcher

local MAX_RUNNING, MAX_AWAITED = 4096, 1024
local MAX_TEXT = 512
local INTERRUPTED = "interrupted by a restart of the device; it may have had its effect"

---@param tree m2m.Tree
---@param outbox m2m.Outbox
---@param store fun(bytes: string, along: table[]?): true?, string?
---@return m2m.Dispatcher
function Dispatcher.new(tree, outbox, store)
  return setmetatable({
    tree = tree, journal = Journal.new(outbox), store = store, running = 0, unanswered = {}, awaited = {},
    by_age = Queue.new(),
  }, Dispatcher)
end

---Answers the commands that the last run of the agent left unfinished.
function Dispatcher:answer_unfinished()
  for _, command in ipairs(self.journal:unfinished()) do self:respond(command, nil, INTERRUPTED) end
end

---Answers the commands that are running, since their own Responses will come too late.
function Dispatcher:answer_running()
  for command in pairs(self.unanswered) do self:respond(command, nil, INTERRUPTED) end
end

---A Response carries only text, so any other result goes as JSON.
---@param result any
---@return string? text nil for true, which stands for no result, and for what is not data
local function text_of(result)
  if type(result) == "string" then return result end
  if result == true then return nil end
  local is_data, text = pcall(function()
    return bysant.encode(result) and require("m2m.json").text(result) -- the first refuses a cycle
  end)
  return is_data and text or nil
end

---@private
---@param command m2m.CommandId
---@param result any nil for a failure
---@param problem? string
function Dispatcher:respond(command, result, problem)
  self.unanswered[command] = nil
  local text = result == nil and shorten(problem, MAX_TEXT) or text_of(result)
  local response = envelope.encode_response {
    ticket = command.ticket, status = result == nil and -1 or 0, data = text,
  }
  local stored, cause, code = self.store(response, self.journal:finishing(command, response))
  if code == "too_large" then
    local shorter = result == nil and shorten(text, #text // 2) or "it ran, but its result is too large"
    return self:respond(command, nil, shorter)
  end
  if not stored then log.limited("m3da: cannot store a Response: %s", cause) end
end

---Runs as a task. Its Response leaves through the outbox, so no reply waits for a handler.
---@private
---@param message m2m.Message
---@param command? m2m.CommandId nil with ticket 0
---@param caller m2m.Caller
function Dispatcher:obey(message, command, caller)
  local function report(path, body)
    local bytes, problem = envelope.encode_message { path = path, body = body }
    if not bytes then return nil, problem end
    return self.store(bytes)
  end
  local result, problem = nil, "too many commands are running"
  if command then self.unanswered[command] = true end
  if self.running < MAX_RUNNING then
    self.running = self.running + 1
    result, problem = task.try("m3da", commands.apply, self.tree, message, caller, report)
    self.running = self.running - 1
  end
  if result == nil then log.limited("m3da: the server's '%s' failed: %s", message.path, problem) end
  if self.unanswered[command] then self:respond(command, result, problem) end
end

---@param value any
---@return string bytes that are the same for equal values, whatever the order of their keys
local function canonical(value)
  if type(value) ~= "table" then return bysant.encode(value) end
  local parts = {}
  for key, member in pairs(value) do parts[#parts + 1] = bysant.encode(key) .. canonical(member) end
  table.sort(parts)
  return string.pack(">c1s4", "{", table.concat(parts))
end

---Sorts Messages into those that are new and those that came before, which are answered again.
---@private
---@param messages m2m.Message[]
---@return {message: m2m.Message, command: m2m.CommandId?}[]? fresh
---@return string? problem
function Dispatcher:sift(messages)
  local fresh, seen = {}, {}
  for _, message in ipairs(messages) do
    local command, entry, problem = nil, false, nil
    if message.ticket ~= 0 then
      local hash =
        need("m2m.sys.crypto").digest("sha256", canonical { message.path, message.body }):sub(1, 16)
      local key = hash .. message.ticket
      command = { ticket = message.ticket, hash = hash }
      entry, problem = self.journal:find(command)
      entry, seen[key] = entry or seen[key] or entry, {}
    end
    if entry == nil then return nil, problem end
    if not entry then fresh[#fresh + 1] = { message = message, command = command } end
    if entry and entry.response then self.store(entry.response) end
  end
  return fresh
end

---@private
---@param ticket integer
---@param ... any
function Dispatcher:conclude(ticket, ...)
  local handler = self.awaited[ticket]
  self.awaited[ticket] = nil
  if handler then task.start("on_response", handler, ...) end
end

---@param opened m2m.Envelope as `body.read` leaves it
---@param caller m2m.Caller
---@return boolean taken false if the commands cannot be marked as started, so none has run
function Dispatcher:take(opened, caller)
  local fresh, problem = self:sift(opened.messages)
  local ticketed = {}
  for _, item in ipairs(fresh or {}) do ticketed[#ticketed + 1] = item.command end
  if fresh then problem = select(2, self.journal:start(ticketed)) end
  if problem then log.limited("m3da: cannot take the server's commands: %s", problem) end
  for _, item in ipairs(not problem and fresh or {}) do
    task.start("m3da", self.obey, self, item.message, item.command, caller)
  end
  for _, response in ipairs(opened.responses) do
    self:conclude(response.ticket, envelope.outcome(response))
  end
  return not problem
end

---@return integer ticket that no Message awaits a Response with
function Dispatcher:draw_ticket()
  self.ticket = envelope.next_ticket(self.ticket, self.awaited)
  return self.ticket
end

---Some servers never answer, so only the latest tickets are waited for.
---@param ticket integer
---@param handler m2m.ResponseHandler
function Dispatcher:await(ticket, handler)
  self.awaited[ticket] = handler
  self.by_age:push(ticket)
  if self.by_age:size() > MAX_AWAITED then
    self:conclude(self.by_age:pop(), nil, "the server never answered", "expired")
  end
end

return Dispatcher
