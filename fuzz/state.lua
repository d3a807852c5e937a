-- What an agent reads from its state directory: requests on the control socket, rows that damage has
-- changed, and the files of updates and reloads.

local Backoff = require "m2m.loop.backoff"
local Delivery = require "m2m.m3da.device.delivery"
local Journal = require "m2m.uplink.journal"
local Outbox = require "m2m.uplink.outbox"
local Sender = require "m2m.uplink.sender"
local Spool = require "m2m.agent.update.spool"
local bysant = require "m2m.bysant"
local control = require "m2m.agent.control"
local envelope = require "m2m.m3da.wire.envelope"
local fallback = require "m2m.agent.reload.fallback"
local files = require "m2m.state.files"
local inspect = require "m2m.agent.control.inspect"
local loop = require "m2m.loop"
local m2m = require "m2m"
local manifests = require "m2m.bundle.manifest"
local purge = require "m2m.state.purge"
local records = require "m2m.agent.update.record"
local remote = require "m2m.cli.remote"
local soundness = require "m2m.state.soundness"
local state = require "m2m.state"
local support = require "fuzz.support"
local upkeep = require "m2m.uplink.outbox.maintenance"

local coded, same = support.coded, support.same

local FOLDER = os.getenv "FUZZ_FOLDER" .. "/state.input"
assert(files.make_folder(FOLDER))

-- One database in memory stands for the one on the disk, since a sync would take most of the time.
local database = assert(state.in_memory())
function state.durable() return database end
function state.release() end

local function reading(body)
  return (envelope.encode_message { path = "p", body = body })
end

local RESPONSE = envelope.encode_response { ticket = 6, status = 0 }
local TABLES = {
  { "outboxes", { 1, "default", "epoch---\0\0\0\7", "1:2 2:3", 4, 5 } },
  { "queues", { 1, 1, "default", 0 }, { 2, 1, "slow", 3, 1800000000 }, { 3, 1, Outbox.REPLIES, 0 } },
  { "records", { 1, 1, reading { timestamp = 9, n = 1 }, 1 }, { 1, 2, reading { timestamp = 10, n = 2.5 }, 1 },
    { 2, 3, reading { timestamps = { 1, 2 }, n = { "a", "b" } }, 1 }, { 2, 4, reading {} }, { 3, 5, RESPONSE } },
  { "clocks", { 1, 1, "boot", 0, 1800000000 } },
  { "set_aside", { 1, 1, reading { timestamp = 3 }, "why", 1800000000, 1 } },
  { "commands", { 1, 1, 6, "hash", RESPONSE }, { 2, 1, 7, "hash" } },
  { "leaves", { "number", bysant.encode(5) }, { "any", bysant.encode "text" } },
}
for _, rows in ipairs(TABLES) do rows.width = #assert(database:run(("PRAGMA table_info(%s)"):format(rows[1]))) end

-- An edit is a table, a row, a column, a kind of value, and the bytes of that value.
local EDIT = "BBBBs1"
local VALUES = {
  function(bytes) return bytes end, function(bytes) return bytes:byte() end,
  function(bytes) return (("<i8"):unpack(bytes .. ("\0"):rep(8))) end,
  function(bytes) return (("<d"):unpack(bytes .. ("\0"):rep(8))) end,
}

local function fill(edits)
  local changes, position = {}, 1
  while position + 4 + (edits:byte(position + 4) or 1) <= #edits do
    local which, row, column, kind, bytes
    which, row, column, kind, bytes, position = EDIT:unpack(edits, position)
    local rows = TABLES[which % #TABLES + 1]
    row = rows[row % (#rows - 1) + 2]
    changes[row] = changes[row] or table.move(row, 1, rows.width, 1, {})
    changes[row][column % rows.width + 1] = VALUES[kind % #VALUES + 1](bytes)
  end
  for _, rows in ipairs(TABLES) do
    assert(database:run("DELETE FROM " .. rows[1]))
    local insert = ("INSERT INTO %s VALUES (?%s)"):format(rows[1], (", ?"):rep(rows.width - 1))
    -- SQLite's own check finds a row that breaks a constraint, so that one may fail.
    for i = 2, #rows do database:run(insert, table.unpack(changes[rows[i]] or rows[i], 1, rows.width)) end
  end
end

local SETTINGS = { sync_within = 5, max_size = 1 << 20, drops_oldest = false, delays = { slow = 60 } }

local function open_idle_session()
  local function nothing() end
  return { on_due = nothing, close = nothing, status = function() return { has_reached = true } end }
end

--- Whatever the check at the start lets through, or a salvage keeps, must leave.
local function check_rows(edits, options)
  fill(edits)
  if database:value(soundness.checksum_query()) then assert(purge.rows(database)) end
  if assert(database:run(soundness.query()))[1] then assert(database:transaction(soundness.removals())) end
  if database:value(soundness.query()) then return end
  m2m.tree { number = { value = 1, max = 9, persist = true }, any = { value = "", persist = true } }
  local outbox = assert(Outbox.open("default", true, SETTINGS))
  local journal = Journal.new(outbox)
  for _, command in ipairs(journal:unfinished()) do
    local response = assert(envelope.encode_response { ticket = command.ticket, status = -1 })
    assert(outbox:append(Outbox.REPLIES, response, nil, journal:finishing(command, response)))
    same(journal:find(command), { response = response })
  end
  assert(outbox:append("slow", reading { n = ("x"):rep(2000) }))
  assert(upkeep { action = options & 1 == 0 and "retry" or "drop_waiting" })
  for _, queue in pairs(outbox.queues) do outbox:release(queue) end
  local count = outbox:total "count"
  local sender = assert(Sender.open(outbox, { name = "fuzz", policies = {}, open = open_idle_session, clock_wait = 0 }))
  local delivery = Delivery.new(sender, { backoff = Backoff.new(1, 1), compact = options & 2 > 0 })
  while outbox:has_due() do delivery:settle(assert(delivery:next_request(0), delivery.last_problem), { status = 200 }, 0) end
  same({ outbox.accepted, outbox:total "count", outbox:total "size" }, { count, 0, 0 })
  sender:close()
  outbox:close()
end

local listener = assert(control.listen(FOLDER, {
  outbox = upkeep,
  -- The shell itself would run the input, so only its way of showing a value is here.
  show = function(request)
    local shown = inspect(request)
    assert(utf8.len(shown) and not shown:gsub("\n", ""):find "%c")
    return shown
  end,
}))

local function turn()
  for _ = 1, 3 do loop.turn(false) end
end

local function check_requests(bytes, _, cuts)
  fill ""
  local connection = assert(remote.connect(FOLDER))
  for _, piece in ipairs { bytes:sub(1, cuts), bytes:sub(cuts + 1) } do
    connection.stream:write(piece)
    turn()
  end
  for answer in connection.inbox.pop, connection.inbox do coded(answer.result, answer.message, answer.code) end
  connection:close()
  while next(listener.connections) do loop.turn(true) end
end

local function request(name, body)
  return bysant.encode { name = name, request = body }
end

local RECORD = {
  floor = 2, version = 3, state = "trial", reported = false, base = "AB", trial = "3-CD", good = "2-EF", reason = "a\n\nb",
}

local function check_record(bytes)
  local decoded = coded(records.decode(bytes))
  if decoded then same(decoded, RECORD) end
  local fields = records.blank()
  fields.reason = bytes ~= "" and bytes or nil
  same(records.decode(records.encode(fields)), fields)
end

local function check_spool(bytes)
  support.save(FOLDER .. "/incoming", bytes)
  local spool = Spool.new(FOLDER)
  local found = spool:find "id"
  assert(not found or #assert(spool:read(found)) <= found.held and found.held <= found.size)
end

--- Whatever is let through encodes to the same bytes, and stays inside its folder.
local function check_manifest(bytes)
  local manifest = manifests.decode(bytes, 0)
  if not manifest then return end
  same(manifests.encode(manifest.files), bytes)
  for _, file in ipairs(manifest.files) do
    for name in (file.path .. "/"):gmatch "(.-)/" do assert(name ~= "" and name ~= "." and name ~= "..") end
    assert(not file.path:find "\0" and (file.offset or 0) + file.size <= manifests.MAX_TOTAL)
  end
end

local function listed(path)
  return { path = path, size = #path, digest = path:rep(32):sub(1, 32) }
end

local function check_fallback(bytes)
  support.save(FOLDER .. "/fallback", bytes)
  local good = fallback.find(FOLDER, "bad")
  assert(not good or bytes:find(("<s4s4"):pack("bad", good), 1, true) == 1)
end

return support.target {
  { run = check_rows, options = { 0, 1, 2 }, seeds = {
    "", EDIT:pack(0, 0, 3, 0, "1:1 1:2"), EDIT:pack(1, 1, 3, 2, "\255\255") .. EDIT:pack(2, 3, 1, 1, "\9"),
    EDIT:pack(2, 0, 2, 0, reading { timestamp = 1.5, n = { 1, 2 } }), EDIT:pack(6, 0, 1, 0, bysant.encode { 1 }),
    EDIT:pack(3, 0, 4, 3, "float---") .. EDIT:pack(5, 1, 2, 2, "ticket--"),
  } },
  { run = check_requests, seeds = {
    request("outbox", { action = "retry", name = "default" }) .. bysant.encode { interrupt = true },
    request("outbox", { action = "drop_waiting", policy = "slow" }) .. request("other", 1),
    request("show", { 1, 2.5, "é\27", a = { b = bysant.null, [5] = true } }),
  } },
  { run = check_record, seeds = { records.encode(RECORD), "m2m updates 2\n" } },
  { run = check_spool, seeds = { (">c8 I4 I4 c496"):pack("M2MPART1", 4, 9, "\2id") .. "part" } },
  { run = check_manifest, seeds = { manifests.encode { listed "main.lua", listed "a/.b/c.." } } },
  { run = check_fallback, seeds = { ("<s4s4"):pack("bad", "good") } },
}
