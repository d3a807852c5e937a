-- What a device does with a server's payload: it runs each command once, and matches Responses to the
-- tickets of its own Messages.
--
-- A command with a ticket is in the journal, on the disk, before it starts. Its Response joins the
-- journal and the outbox in one transaction. So a command that comes again is answered again and never
-- run again, and one that a restart cut short is answered as such.

local Journal = require "m2m.uplink.journal"
local Queue = require "m2m.base.queue"
local bysant = require "m2m.bysant"
local log = require "m2m.base.log"
local need = require "m2m.base.need"
local records = require "m2m.uplink.records"
local shorten = require("m2m.base.text").shorten
local task = require "m2m.loop.task"

---@alias m2m.ResponseHandler fun(result: string|true|nil, message: string?, code: string?)
---@alias m2m.StoreReply fun(bytes: string, along: table[]?): true?, string?, string?

---@class m2m.Commands
---@field private name string the driver's
---@field private tree m2m.Tree
---@field private journal m2m.Journal
---@field private store m2m.StoreReply puts a record in the outbox
---@field callers table<m2m.Caller, true> those whose commands it has taken
---@field private running integer
---@field private unanswered table<m2m.CommandId, true> of those that are running
---@field private ticket? integer the last that was drawn
---@field private awaited table<integer, m2m.ResponseHandler> by ticket
---@field private by_age m2m.Queue of the latest tickets
local Commands = {}
Commands.__index = Commands

local MAX_RUNNING, MAX_AWAITED = 4096, 1024
local MAX_TEXT = 512

---@param name string
---@param tree m2m.Tree
---@param outbox m2m.Outbox
---@param store m2m.StoreReply
---@return m2m.Commands
function Commands.new(name, tree, outbox, store)
  return setmetatable({
    name = name, tree = tree, journal = Journal.new(outbox), store = store, running = 0, unanswered = {},
    awaited = {}, by_age = Queue.new(), callers = setmetatable({}, { __mode = "k" }),
  }, Commands)
end

---A Response carries only text, so any other result goes as JSON.
---@param result any
---@return string? text nil for true, which stands for no result, and for what is not data
local function text_of(result)
  if type(result) == "string" then return result end
  if result == true then return nil end
  local is_data, text = pcall(function()
    return bysant.encode(result) and require("m2m.base.json").text(result) -- only what Bysant carries
  end)
  return is_data and text or nil
end

---@private
---@param command m2m.CommandId
---@param status integer
---@param text? string
---@return boolean fits false if it is too large, and was not stored
function Commands:respond(command, status, text)
  self.unanswered[command] = nil
  local response = assert(records.encode_response { ticket = command.ticket, status = status, data = text })
  local stored, cause, code = self.store(response, self.journal:finishing(command, response))
  if code == "too_large" then return false end
  if not stored then log.limited("%s: cannot store a Response: %s", self.name, cause) end
  return true
end

---Its reason is cut short until it fits.
---@private
---@param command m2m.CommandId
---@param reason string
function Commands:fail(command, reason)
  reason = shorten(reason, MAX_TEXT)
  while not self:respond(command, -1, reason) do reason = shorten(reason, #reason // 2) end
end

---@private
---@param command m2m.CommandId
function Commands:interrupt(command)
  local phrase = require("m2m.bundle.phrases").INTERRUPTED
  self:fail(command, phrase .. " of the device; it may have had its effect")
end

---Answers the commands that the last run of the agent left unfinished.
function Commands:answer_unfinished()
  for _, command in ipairs(self.journal:unfinished()) do self:interrupt(command) end
end

---Answers the commands that are running, since their own Responses will come too late.
function Commands:answer_running()
  for command in pairs(self.unanswered) do self:interrupt(command) end
end

---May wait.
---@private
---@param message m2m.IncomingMessage
---@param caller m2m.Caller
---@return any result nil on failure
---@return string? problem
function Commands:apply(message, caller)
  return require("m2m.uplink.actions").apply(self.tree, message, caller, function(path, body)
    local bytes, problem = records.encode_message { path = path, body = body }
    if not bytes then return nil, problem end
    return self.store(bytes)
  end)
end

---Runs as a task. Its Response leaves through the outbox, so no reply waits for a handler.
---@private
---@param message m2m.IncomingMessage
---@param command? m2m.CommandId nil with ticket 0
---@param caller m2m.Caller
function Commands:run(message, command, caller)
  local result, problem = nil, "too many commands are running"
  if command then self.unanswered[command] = true end
  if self.running < MAX_RUNNING then
    self.running = self.running + 1
    result, problem = task.try(self.name, self.apply, self, message, caller)
    self.running = self.running - 1
  end
  if result == nil then log.limited("%s: the server's '%s' failed: %s", self.name, message.path, problem) end
  if not (command and self.unanswered[command]) then return end
  if result == nil then
    self:fail(command, problem)
  elseif not self:respond(command, 0, text_of(result)) then
    self:fail(command, "it ran, but its result is too large")
  end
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

---Journals hold this hash, so it must never change, nor depend on whether the link keeps a list of one.
---@param message m2m.IncomingMessage
---@return m2m.CommandId
local function identify(message)
  local body = require("m2m.uplink.lists").flatten(message.nested) or message.body
  local hash = need("m2m.sys.crypto").digest("sha256", canonical { message.path, body })
  return { ticket = message.ticket, hash = hash:sub(1, 16) }
end

---Picks out the Messages that are new, and answers again those that have been answered before.
---@private
---@param messages m2m.IncomingMessage[]
---@return {message: m2m.IncomingMessage, command: m2m.CommandId?}[]? new
---@return string? problem
function Commands:pick_new(messages)
  local new, seen = {}, {}
  for _, message in ipairs(messages) do
    if message.ticket == 0 then
      new[#new + 1] = { message = message }
    else
      local command = identify(message)
      local entry, problem = self.journal:find(command)
      if problem then return nil, problem end
      local key = command.hash .. command.ticket
      if not (entry or seen[key]) then new[#new + 1] = { message = message, command = command } end
      if entry and entry.response then self.store(entry.response) end
      seen[key] = true
    end
  end
  return new
end

---@private
---@param messages m2m.IncomingMessage[]
---@param caller m2m.Caller
---@return string? problem why none could be started
function Commands:start(messages, caller)
  local new, problem = self:pick_new(messages)
  if not new then return problem end
  local with_tickets = {}
  for _, item in ipairs(new) do with_tickets[#with_tickets + 1] = item.command end
  problem = select(2, self.journal:start(with_tickets))
  if problem then return problem end
  for _, item in ipairs(new) do task.start(self.name, self.run, self, item.message, item.command, caller) end
end

---@private
---@param ticket integer
---@param ... any for its handler
function Commands:resolve(ticket, ...)
  local handler = self.awaited[ticket]
  self.awaited[ticket] = nil
  if handler then task.start("on_response", handler, ...) end
end

---@param payload m2m.Payload
---@param caller m2m.Caller
---@return boolean is_taken false if the commands cannot be marked as started, so none has run
function Commands:receive(payload, caller)
  self.callers[caller] = true
  for i, kind in pairs(payload.kinds or {}) do payload.messages[i].kind = kind end
  local problem = self:start(payload.messages, caller)
  if problem then log.limited("%s: cannot take the server's commands: %s", self.name, problem) end
  for _, response in ipairs(payload.responses) do self:resolve(response.ticket, records.outcome(response)) end
  return not problem
end

---@return integer ticket that no Message awaits a Response with
function Commands:new_ticket()
  self.ticket = records.next_ticket(self.ticket, self.awaited)
  return self.ticket
end

---Some servers never answer, so only the latest tickets are waited for.
---@param ticket integer
---@param handler m2m.ResponseHandler
function Commands:await(ticket, handler)
  self.awaited[ticket] = handler
  self.by_age:push(ticket)
  if self.by_age:size() > MAX_AWAITED then
    self:resolve(self.by_age:pop(), nil, "the server never answered", "expired")
  end
end

return Commands
