-- m3da.uplink: a device's outbox, its commands, and the sender that ties them to its server.

local Dispatcher = require "m2m.uplink.commands"
local Outbox = require "m2m.uplink.outbox"
local Policies = require "m2m.uplink.policies"
local Secrets = require "m2m.uplink.secrets"
local Sender = require "m2m.m3da.device"
local Tree = require "m2m.tree"
local address = require "m2m.net.address"
local bodies = require "m2m.m3da.wire.body"
local check = require "m2m.base.check"
local clock = require "m2m.loop.clock"
local envelope = require "m2m.m3da.wire.envelope"
local loans = require "m2m.loop.handover"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local resources = require "m2m.loop.resources"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local suite = require "m2m.m3da.security.suite"
local timestamps = require "m2m.uplink.timestamps"

---@class m2m.UplinkOptions: m2m.M3daLimits, m2m.Credentials
---@field server string
---@field id string
---@field server_id? string
---@field name? string
---@field durability? m2m.Durability
---@field sync_within? number
---@field max_outbox? integer
---@field when_full? "refuse"|"drop_oldest"
---@field policies? table<string, m2m.Policy>
---@field clock_wait? number
---@field timeout? number
---@field max_backoff? number
---@field poll? number
---@field compact? boolean
---@field shortcuts? string|table
---@field max_packet? integer
---@field sms? string
---@field senders? string[]

---@class m2m.PushOptions
---@field policy? string
---@field precision? number|table<string, number>
---@field on_response? m2m.ResponseHandler
---@field package must_fit? boolean a packet; if not, it is refused rather than set aside

---@class m2m.Uplink
---@field outbox m2m.Outbox
---@field tree m2m.Tree
---@field private plan m2m.UplinkPlan
---@field private dispatcher m2m.Dispatcher
---@field private outbox_loan m2m.Loan
---@field private sender_loan? m2m.Loan
---@field private reports table<m2m.Report, true>
---@field private is_new_id? boolean it is stored with the first record, so a failed reload leaves no trace
---@field private closed? boolean
local Uplink = { __name = "m2m.uplink" }
Uplink.__index = Uplink

local WHERE = "m3da.uplink"
local MAX_RECORD = 4 << 20
local DEFAULT_SYNC_WITHIN, DEFAULT_OUTBOX, DEFAULT_OUTBOX_IN_MEMORY = 5, 64 << 20, 8 << 20

local OPTIONS = check.merge(envelope.COMMON_OPTIONS, suite.OPTIONS, {
  server = check.string, id = envelope.DEVICE_ID, name = check.text, max_backoff = check.period,
  durability = check.one_of("full", "normal", "memory"), sync_within = check.period,
  max_outbox = check.integer(1024, 1 << 40), when_full = check.one_of("refuse", "drop_oldest"),
  policies = check.table, clock_wait = check.seconds, poll = check.period, compact = check.boolean,
  shortcuts = shortcuts.EXPECTED, sms = check.string,
})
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

---@param options m2m.UplinkOptions
---@return m2m.UplinkPlan plan without its maps
---@return m2m.OutboxSettings
local function make_plan(options)
  local is_signed, durability = suite.check(WHERE, options), options.durability or "normal"
  local server = address.check(WHERE, "server", options.server, envelope.ADDRESSES)
  local pager = options.sms and address.check(WHERE, "sms", options.sms, { schemes = { "sms" }, port = 0 })
  if server.line and not server.line.to then check.misuse("%s: 'server' needs ?to=NUMBER", WHERE) end
  if server.line and (pager or options.registration_password) then
    check.misuse("%s: an uplink by SMS takes neither 'sms' nor 'registration_password'", WHERE)
  end
  if options.sync_within and durability ~= "normal" then
    check.misuse("%s: 'sync_within' is for the durability 'normal'", WHERE)
  end
  local policies, delays = Policies.check(options.policies)
  return {
    options = options, server = server, pager = pager, is_signed = is_signed, policies = policies,
    room = envelope.has_packets(server) and envelope.room(options.max_packet, options.id, is_signed) or nil,
  }, {
    sync_within = durability == "full" and 0 or options.sync_within or DEFAULT_SYNC_WITHIN,
    max_size = options.max_outbox or durability == "memory" and DEFAULT_OUTBOX_IN_MEMORY or DEFAULT_OUTBOX,
    drops_oldest = options.when_full == "drop_oldest", delays = delays,
  }
end

---An outbox goes by its name alone, and two scripts of one file name get the same state directory.
---@private
---@param name string
function Uplink:compare_id(name)
  local id, count = self.plan.options.id, self.outbox:total "count"
  local earlier = Secrets.new(self.outbox):get "id"
  self.is_new_id = id ~= earlier
  if self.is_new_id and earlier and count > 0 then
    log.warn("m3da: the outbox '%s' has %d records of '%s', which will now leave as those of '%s'",
      name, count, earlier, id)
  end
end

---@private
---@param name string
---@return m2m.Loan?
---@return string? message
---@return string? code
function Uplink:start(name)
  self.dispatcher = Dispatcher.new(self.tree, self.outbox, function(bytes, along)
    return self:store(Outbox.REPLIES, bytes, true, nil, along)
  end)
  -- After a reload, those are still running.
  if not self.outbox_loan:earlier() then self.dispatcher:answer_unfinished() end
  local function take(opened, caller) return self.dispatcher:take(opened, caller) end
  local function open() return Sender.open(self.outbox, self.plan, take) end
  return loans.take { key = "sender " .. name, open = open }
end

---@param tree m2m.Tree
---@param options m2m.UplinkOptions
---@return m2m.Uplink?
---@return string? message
---@return string? code
function Uplink.open(tree, options)
  check.argument(WHERE, "tree", tree, Tree.EXPECTED)
  options = check.merge(check.options(WHERE, options, OPTIONS))
  check.argument(WHERE, "id", options.id, envelope.DEVICE_ID)
  local plan, settings = make_plan(options)
  local name, is_durable = options.name or "default", options.durability ~= "memory"
  local loan, message, code
  plan.maps, message, code = shortcuts.load_all(WHERE, { options.shortcuts })
  if not plan.maps then return nil, message, code end
  loan, message, code = loans.take {
    key = "outbox " .. name, terms = tostring(is_durable), fields = { settings = settings },
    open = function() return Outbox.open(name, is_durable, settings) end,
  }
  if not loan then return nil, message, code end
  local self = resources.add(setmetatable({
    tree = tree, plan = plan, outbox = loan:thing(), outbox_loan = loan,
    reports = setmetatable({}, { __mode = "k" }),
  }, Uplink))
  local opening <close> = resources.unfinished(self)
  if is_durable then self:compare_id(name) end
  self.sender_loan, message, code = self:start(name)
  if not self.sender_loan then return nil, message, code end
  opening.resource = nil
  return self
end

---@private
---A reading that is over the server's size is stored all the same, since it can be set aside and retried.
---@param policy string
---@return integer? size of the largest record that could leave, if the link or the server bounds that
function Uplink:room(policy)
  local sender = policy == Outbox.REPLIES and self:sender()
  local stated = sender and sender.settings.delivery.server_size
  return self.plan.room or stated and math.min(stated, MAX_RECORD)
end

---@private
---@param policy string
---@param bytes string
---@param must_fit? boolean
---@param belief? integer
---@param along? table[]
---@return true?
---@return string? message
---@return string? code
function Uplink:store(policy, bytes, must_fit, belief, along)
  if self.closed then return nil, "the uplink is closed", "closed" end
  local limit = must_fit and self:room(policy) or MAX_RECORD
  if #bytes > limit then
    return nil, ("a record of %d bytes is over the limit of %d"):format(#bytes, limit), "too_large"
  end
  if self.is_new_id then
    self.is_new_id = false
    Secrets.new(self.outbox):set("id", self.plan.options.id)
  end
  return self.outbox:append(policy, bytes, belief, along)
end

---@private
---@param where string
---@param name? string
function Uplink:check_policy(where, name)
  if name and not self.plan.policies[name] then
    check.misuse("%s: unknown policy '%s'%s", where, name, check.suggestion(name, self.plan.policies))
  end
end

---As `push`, but it never waits for the disk.
---@param path string
---@param body table<string, any>
---@param options m2m.PushOptions
---@return true?
---@return string? message
---@return string? code
function Uplink:record(path, body, options)
  local record = check.merge(body)
  if record.timestamps == nil and record.timestamp == nil then record.timestamp = clock.wall() end
  if options.precision then require("m2m.uplink.precision").apply(record, options.precision) end
  local ticket = options.on_response and self.dispatcher:draw_ticket()
  local bytes, problem = envelope.encode_message { path = path, ticket = ticket, body = record }
  problem = problem or bodies.find_problem(record)
  if problem then check.misuse("uplink:push: %s", problem) end
  local belief = not self.closed and timestamps.are_early(record) and self.outbox.clocks:current() or nil
  local stored, message, code = self:store(options.policy or "default", bytes, options.must_fit, belief)
  if stored and ticket then self.dispatcher:await(ticket, options.on_response) end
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
  local stored, message, code = self:record(path, body, options)
  if stored and self.plan.options.durability == "full" then return self.outbox.database:await_sync() end
  return stored, message, code
end

---@param path string
---@param options? m2m.ReportOptions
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

---@return m2m.Sender? sender nil once it is closed, or a newer script's has taken its place
function Uplink:sender()
  local sender = self.sender_loan and self.sender_loan:thing()
  return sender and not sender.closed and sender or nil
end

---@return boolean whether its server may use the commands in @sys
function Uplink:is_trusted()
  return self.plan.is_signed or self.tree.trusts_all == true
end

---@return {connected: boolean, queued: integer, held: integer, bytes: integer, accepted: integer,
---  set_aside: integer, dropped: integer, refused: integer, last_error: string?}
function Uplink:stats()
  local outbox, sender = self.outbox, self.sender_loan:thing()
  return {
    connected = not sender.closed and sender.carrier:is_connected(), queued = outbox:total "count",
    held = outbox:total "count" - outbox:total "due", bytes = outbox:total "size", accepted = outbox.accepted,
    set_aside = outbox.aside.count, dropped = outbox.dropped, refused = outbox.refused,
    last_error = sender.carrier.problem or sender.settings.delivery.last_problem,
  }
end

---Ends its reports, each of which stores what it has gathered.
function Uplink:retire()
  for report in pairs(self.reports) do report:close() end
end

---What has not been accepted stays in the outbox.
function Uplink:close()
  if not resources.remove(self) then return end
  self:retire()
  if self.dispatcher then self.dispatcher:answer_running() end
  self.closed = true
  if self.sender_loan then self.sender_loan:close() end
  self.outbox:note_progress()
  self.outbox_loan:close()
end

Uplink.__close = Uplink.close
check.methods(Uplink, "uplink", "push report flush stats close")

return Uplink
