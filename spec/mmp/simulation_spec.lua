-- The broker's state machine, under clients of the test's own making.

local Router = require "m2m.mmp.broker.router"
local mmp = require "m2m.mmp"

local CLIENTS, STEPS = 50, 30000

local function simulate(seed)
  math.randomseed(seed)
  local router, now, clients, serial = Router.new(), 0, {}, 0

  local function say(client, kind, argument, ...)
    router:receive(client.peer, mmp.encode { type = kind, argument = argument, payloads = { ... } }, now)
  end

  local function join(number)
    local client = { name = "c" .. number, inbox = {}, in_flight = {}, owed = {}, latest = {} }
    client.peer = router:join({
      write = function(_, bytes) table.insert(client.inbox, bytes) end,
      backlog = function() return #client.inbox * 16384 end,
      close = function() client.is_closed = true end,
    }, now)
    say(client, "INIT", "INIT", "", "1", "h" .. number % 3, client.name)
    clients[number] = client
  end

  local function read(client)
    for _, bytes in ipairs(client.inbox) do
      local packet = mmp.decode(bytes)
      local id, sender, order = packet.payloads[1], packet.payloads[4], tonumber(packet.payloads[5] or "")
      if packet.type == "APPLICATION" then
        assert(client.in_flight[id], "an outcome came twice, or for no SEND")
        client.in_flight[id] = nil
      elseif packet.type == "SEND" then
        assert(order > (client.latest[sender] or 0), "a message overtook another")
        client.latest[sender], client.owed[#client.owed + 1] = order, id
      end
    end
    client.inbox = {}
  end

  local function act(number)
    local client, choice, id = clients[number], math.random(1000), tostring(math.random(20))
    if client.is_closed or choice <= 5 then
      router:leave(client.peer, now)
      return join(number)
    end
    if choice <= 15 then client.stalled_until = now + math.random(20) end
    if choice > 500 and not client.in_flight[id] then
      local target = math.random(CLIENTS + 2)
      serial, client.in_flight[id] = serial + 1, true
      say(client, "SEND", choice > 980 and "BROADCAST" or "DIRECT", id, "1", "h" .. target % 3,
        choice > 980 and "" or "c" .. target, tostring(serial))
    end
    if now < (client.stalled_until or 0) then return end
    read(client)
    while client.owed[1] and math.random(8) > 1 do
      say(client, "APPLICATION", math.random(10), table.remove(client.owed, math.random(#client.owed)))
    end
  end

  for number = 1, CLIENTS do join(number) end
  for _ = 1, STEPS do
    now = now + 0.01
    router:tick(now)
    act(math.random(CLIENTS))
  end
  router:tick(now + 10)
  for _, client in ipairs(clients) do
    read(client)
    assert.is_true(client.is_closed or next(client.in_flight) == nil and next(client.peer.sent) == nil)
  end
  assert.same({ 0, true }, { router.deliveries.count, serial > STEPS / 4 })
end

describe("a client that sends SONAR but no INIT", function()
  it("is dropped after 90 s", function()
    local router, closed_at, now = Router.new(), nil, 0
    local peer = router:join({ write = function() end, close = function() closed_at = now end }, now)
    while not closed_at do
      now = now + 1
      if now % 29 == 0 then router:receive(peer, mmp.encode { type = "SONAR" }, now) end
      router:tick(now)
    end
    assert.equal(90, closed_at)
  end)
end)

describe("50 clients that send, broadcast, stall and leave at random", function()
  for seed = 1, 3 do
    it("each get one outcome for each SEND, in order, and leave nothing pending: seed " .. seed, function()
      simulate(seed)
    end)
  end
end)
