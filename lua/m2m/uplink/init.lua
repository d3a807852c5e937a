-- An uplink: a device's outbox and its commands, tied to a server by a driver.

local Commands = require "m2m.uplink.commands"
local Outbox = require "m2m.uplink.outbox"
local Owner = require "m2m.loop.owner"
local Policies = require "m2m.uplink.policies"
local Secrets = require "m2m.uplink.secrets"
local Sender = require "m2m.uplink.sender"
local Tree = require "m2m.tree"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local handover = require "m2m.loop.handover"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local records = require "m2m.uplink.records"
local resources = require "m2m.loop.resources"
local timestamps = require "m2m.uplink.timestamps"

---What every uplink takes. Its driver takes more.
---@class m2m.UplinkOptions
---@field id string
---@field name? string
---@field durability? m2m.Durability
---@field sync_within? number
---@field max_outbox? integer
---@field when_full? "refuse"|"drop_oldest"
---@field policies? table<string, m2m.Policy>
---@field clock_wait? number

---@class m2m.PushOptions
---@field policy? string
---@field precision? number|table<string, number>
---@field on_response? m2m.ResponseHandler
---@field package must_fit? boolean a packet; if not, it is refused rather than set aside

---@class m2m.UplinkStats
---@field connected boolean
---@field queued integer
---@field held integer
---@field bytes integer
---@field accepted integer
---@field set_aside integer
---@field dropped integer
---@field refused integer
---@field last_error? string

---@class m2m.Uplink: m2m.Resource
---@field name string its outbox's
---@field private tree m2m.Tree
---@field private options m2m.UplinkOptions
---@field private settings m2m.DriverSettings
---@field private policies table<string, m2m.Policy>
---@field private outbox m2m.Outbox
---@field private commands m2m.Commands
---@field private outbox_loan m2m.Loan
---@field private sender_loan? m2m.Loan
---@field private reports table<m2m.Report, true>
---@field private is_new_id? boolean it is stored with the first record, so a failed reload leaves no trace
---@field private closed? boolean
local Uplink = { __name = "m2m.uplink" }
Uplink.__index = Uplink

local MAX_RECORD = 4 << 20
local DEFAULT_SYNC_WITHIN, DEFAULT_OUTBOX, DEFAULT_OUTBOX_IN_MEMORY = 5, 64 << 20, 8 << 20

local OPTIONS = {
  id = records.DEVICE_ID, name = check.text, policies = check.table, clock_wait = check.seconds,
  durability = check.one_of("full", "normal", "memory"), sync_within = check.period,
  max_outbox = check.integer(1024, 1 << 40), when_full = check.one_of("refuse", "drop_oldest"),
}
local SENDING = {
  policy = check.string,
  precision = check.expect("a number above 0, or such numbers by key", function(precision)
    for _, step in pairs(type(precision) == "table" and precision or { precision }) do
      if not check.period.test(step) then return false end
    end
    return true
  end),
}
local PUSH = check.merge(SENDING, { on_response = check.func })
local FLUSH = { policy = check.string, timeout = check.seconds }

---@param where string
---@param options m2m.UplinkOptions
---@param delays table<string, number>
---@return m2m.OutboxSettings
local function outbox_settings(where, options, delays)
  local durability = options.durability or "normal"
  if options.sync_within and durability ~= "normal" then
    check.misuse("%s: 'sync_within' is for the durability 'normal'", where)
  end
  local default_size = durability == "memory" and DEFAULT_OUTBOX_IN_MEMORY or DEFAULT_OUTBOX
  local default_sync = durability == "full" and 0 or DEFAULT_SYNC_WITHIN
  return {
    sync_within = options.sync_within or default_sync, max_size = options.max_outbox or default_size,
    drops_oldest = options.when_full == "drop_oldest", delays = delays,
  }
end

---An outbox goes by its name alone, and two scripts of one file name get the same state directory.
---@private
---@param driver m2m.UplinkDriver
function Uplink:compare_id(driver)
  local id, count = self.options.id, self.outbox:total "count"
  local earlier = Secrets.new(self.outbox):get "id"
  self.is_new_id = id ~= earlier
  if self.is_new_id and earlier and count > 0 then
    log.warn("%s: the outbox '%s' has %d records of '%s', which will now leave as those of '%s'",
      driver.name, self.name, count, earlier, id)
  end
end

---@private
---@param driver m2m.UplinkDriver
---@param receive? m2m.Receive
---@return m2m.Uplink?
---@return string? message
---@return string? code
function Uplink:start(driver, receive)
  local opening <close> = resources.unfinished(self)
  if self.options.durability ~= "memory" then self:compare_id(driver) end
  self.commands = Commands.new(driver.name, self.tree, self.outbox, function(bytes, along)
    return self:store(Outbox.REPLIES, bytes, true, nil, along)
  end)
  -- After a reload, those are still running.
  if not self.outbox_loan:earlier() then self.commands:answer_unfinished() end
  local sending = {
    name = driver.name, open = Owner.surroundings().open_uplink or driver.open, settings = self.settings,
    policies = self.policies, clock_wait = self.options.clock_wait,
    receive = receive or function(payload, caller) return self.commands:receive(payload, caller) end,
  }
  local loan, message, code = handover.take {
    key = "sender " .. self.name, open = function() return Sender.open(self.outbox, sending) end,
  }
  if not loan then return nil, message, code end
  self.sender_loan, opening.resource = loan, nil
  return self
end

---A protocol's `uplink` is this, with its driver.
---@param driver m2m.UplinkDriver
---@param tree m2m.Tree
---@param options m2m.UplinkOptions
---@param receive? m2m.Receive takes the server's payloads, which then do not reach the tree
---@return m2m.Uplink?
---@return string? message
---@return string? code
function Uplink.open(driver, tree, options, receive)
  local where = driver.name .. ".uplink"
  check.argument(where, "tree", tree, Tree.EXPECTED)
  options = check.merge(check.options(where, options, check.merge(OPTIONS, driver.options)))
  check.argument(where, "id", options.id, records.DEVICE_ID)
  local policies, delays = Policies.check(where, options.policies)
  local storage = outbox_settings(where, options, delays)
  local settings, problem, cause = driver.configure(options)
  if not settings then return nil, problem, cause end
  local name, is_durable = options.name or "default", options.durability ~= "memory"
  local loan, message, code = handover.take {
    key = "outbox " .. name, terms = tostring(is_durable), fields = { settings = storage },
    open = function() return Outbox.open(name, is_durable, storage) end,
  }
  if not loan then return nil, message, code end
  ---@type m2m.Uplink
  local self = setmetatable({
    name = name, tree = tree, options = options, settings = settings, policies = policies,
    outbox = loan:thing(), outbox_loan = loan, reports = setmetatable({}, { __mode = "k" }),
  }, Uplink)
  return resources.add(self):start(driver, receive)
end

---@private
---@return m2m.Sender sender closed, once this uplink is or a newer script's has taken its place
function Uplink:sender()
  return self.sender_loan:thing()
end

---@return boolean whether it is the one that sends from its outbox
function Uplink:is_active()
  return self.sender_loan ~= nil and not self:sender().closed
end

---A reading that is over the server's size is stored all the same, since it can be set aside and retried.
---@private
---@param policy string
---@return integer size of the largest record that could leave
function Uplink:room(policy)
  if self.settings.max_record then return self.settings.max_record end
  if policy ~= Outbox.REPLIES or not self:is_active() then return MAX_RECORD end
  return math.min(self:sender().session:status().max_reply or MAX_RECORD, MAX_RECORD)
end

---@return string?
function Uplink:password()
  return rawget(self.options, "password") or rawget(self.options, "registration_password")
end

---@param caller m2m.Caller
---@return integer? size of the largest Response to that caller; nil if it is another uplink's
function Uplink:room_for(caller)
  return self.commands.callers[caller] and self:room(Outbox.REPLIES)
end

---@private
---@param policy string
---@param bytes string
---@param must_fit? boolean
---@param belief? integer
---@param along? table[]
---@param is_awaited? boolean
---@return true?
---@return string? message
---@return string? code
function Uplink:store(policy, bytes, must_fit, belief, along, is_awaited)
  if self.closed then return nil, "the uplink is closed", "closed" end
  local limit = must_fit and self:room(policy) or MAX_RECORD
  if #bytes > limit then
    return nil, ("a record of %d bytes is over the limit of %d"):format(#bytes, limit), "too_large"
  end
  if self.is_new_id then
    self.is_new_id = false
    Secrets.new(self.outbox):set("id", self.options.id)
  end
  return self.outbox:append(policy, bytes, belief, along, is_awaited)
end

---@private
---@param where string
---@param name? string
function Uplink:check_policy(where, name)
  if name and not self.policies[name] then
    check.misuse("%s: unknown policy '%s'%s", where, name, check.suggestion(name, self.policies))
  end
end

---As `push`, but it never waits for the disk.
---@private
---@param path string
---@param body table<string, any>
---@param options m2m.PushOptions
---@param is_awaited? boolean the caller does
---@return true?
---@return string? message
---@return string? code
function Uplink:record(path, body, options, is_awaited)
  local record = check.merge(body)
  if record.timestamps == nil and record.timestamp == nil then record.timestamp = clock.wall() end
  if options.precision then require("m2m.uplink.precision").apply(record, options.precision) end
  local ticket = options.on_response and self.commands:new_ticket()
  local bytes, problem = records.encode_message { path = path, ticket = ticket, body = record }
  problem = problem or records.find_problem(record)
  if problem or not bytes then return check.misuse("uplink:push: %s", problem) end
  local belief
  if not self.closed and timestamps.are_early(record) then belief = self.outbox.clocks:current() end
  local stored, message, code =
    self:store(options.policy or "default", bytes, options.must_fit, belief, nil, is_awaited)
  if stored and ticket then self.commands:await(ticket, options.on_response) end
  return stored, message, code
end

---@param path string
---@param body table<string, any>
---@param options? m2m.PushOptions
---@return true?
---@return string? message
---@return string? code
function Uplink:push(path, body, options)
  paths.check("uplink:push", path)
  check.argument("uplink:push", "body", body, check.table)
  options = check.options("uplink:push", options, PUSH)
  self:check_policy("uplink:push", options.policy)
  local is_awaited = self.options.durability == "full"
  local stored, message, code = self:record(path, body, options, is_awaited)
  if stored and is_awaited then return self.outbox.database:await_sync() end
  return stored, message, code
end

---@param path string
---@param options? table
---@return m2m.Report
function Uplink:report(path, options)
  local Report = require "m2m.uplink.report"
  paths.check("uplink:report", path, true)
  options = check.options("uplink:report", options, check.merge(Report.OPTIONS, SENDING))
  self:check_policy("uplink:report", options.policy)
  local sending = { policy = options.policy, precision = options.precision, must_fit = true }
  local function send(at, body) return self:record(at, body, sending) end
  local report = Report.start(self.tree, path, options, send)
  if self.closed then report:close() else self.reports[report] = true end
  return report
end

---@private
---@param awaited table<m2m.RecordQueue, integer> the last record of each
---@param deadline? number
---@return true?
---@return string? message
---@return string? code
function Uplink:await(awaited, deadline)
  local outbox = self.outbox
  local undeliverable, dropped = outbox.undeliverable, outbox.dropped
  for queue, last in pairs(awaited) do
    while queue.count > 0 and queue.done < last and outbox.dropped == dropped do
      if self.closed then return nil, "the uplink is closed", "closed" end
      if select(3, outbox.progress:wait(deadline and deadline - clock.now())) == "timeout" then
        return nil, "timed out: " .. (self:stats().last_error or "the server has not replied"), "timeout"
      end
    end
  end
  if outbox.undeliverable > undeliverable then
    return nil, "a record was refused or does not fit, and is set aside", "refused"
  end
  if outbox.dropped > dropped then return nil, "records were dropped from the outbox", "full" end
  return true
end

---Releases what policies hold, and waits until the server has accepted all that is stored now.
---@param options? number|{timeout: number?, policy: string?} a number is the timeout
---@return true?
---@return string? message
---@return string? code
function Uplink:flush(options)
  if type(options) ~= "table" then options = { timeout = options } end
  check.options("uplink:flush", options, FLUSH)
  self:check_policy("uplink:flush", options.policy)
  local awaited = {}
  for policy, queue in pairs(self.outbox.queues) do
    if (options.policy or policy) == policy and queue.count > 0 then
      awaited[queue] = queue.last
      if not self.closed then self.outbox:release(queue) end
    end
  end
  return self:await(awaited, options.timeout and clock.now() + options.timeout)
end

---@return m2m.UplinkStats
function Uplink:stats()
  local outbox, status = self.outbox, self:sender().session:status()
  return {
    connected = self:is_active() and status.is_connected, queued = outbox:total "count",
    held = outbox:total "count" - outbox:total "due", bytes = outbox:total "size", accepted = outbox.accepted,
    set_aside = outbox.aside.count, dropped = outbox.dropped, refused = outbox.refused,
    last_error = status.problem,
  }
end

-- The next five are all that the agent needs of an active uplink.

---@return boolean whether its server may use the commands in @sys
function Uplink:is_trusted()
  return self.settings.is_authenticated == true or self.tree.trusts_all == true
end

---@return boolean whether its server has taken a request from this script
function Uplink:has_reached()
  return self:sender().session:status().has_reached
end

---@param path string
---@param body table
---@return boolean is_stored whether the record is on the disk. It goes with the replies, so it never
---competes with readings for room.
function Uplink:announce(path, body)
  return self:record(path, body, { policy = Outbox.REPLIES }) ~= nil and self.outbox.database:sync() ~= nil
end

---Sends all that is stored and asks for commands, now, whatever the policies and the back-off.
function Uplink:connect_now()
  self.outbox:release_all()
  self:sender().session:connect_now()
end

---Waits while the server takes what is due. If the outbox is in memory, that is all of it.
---@param deadline number
function Uplink:drain(deadline)
  local outbox = self.outbox
  if not outbox.database.reserve then outbox:release_all() end
  while self:stats().connected and outbox:has_due() and clock.now() < deadline do
    outbox.progress:wait(deadline - clock.now())
  end
end

---Ends its reports, each of which stores what it has gathered.
function Uplink:retire()
  for report in pairs(self.reports) do report:close() end
end

---What has not been accepted stays in the outbox.
function Uplink:close()
  if not resources.remove(self) then return end
  self:retire()
  if self.commands then self.commands:answer_running() end
  self.closed = true
  if self.sender_loan then self.sender_loan:close() end
  self.outbox:note_progress()
  self.outbox_loan:close()
end

Uplink.__close = Uplink.close
check.methods(Uplink, "uplink", "push report flush stats close")

return Uplink
