-- A fleet server, in this process or in its own, and devices to report to it.

local m2m = require "m2m"
local m3da = require "m2m.m3da"
local process = require "spec.support.process"
local support = require "spec.support"

local fleets = {}

local uplinks, opened = setmetatable({}, { __mode = "k" }), 0

--- The service, on a free TCP port and a new database unless the options say otherwise.
function fleets.open(options)
  local all = { db = support.folder() .. "/fleet.db", listen = { "tcp://127.0.0.1:0" } }
  for name, value in pairs(options or {}) do all[name] = value end
  return assert(require("m2m.fleet").open(all))
end

--- An uplink to a service, or to a process from `start`.
function fleets.device(fleet, id, tree, options)
  opened = opened + 1
  local all = { server = fleet.m3da or fleet.addresses[1], id = id, name = "fleet-" .. opened }
  for name, value in pairs(options or {}) do all[name] = value end
  local uplink = assert(m3da.uplink(tree or m2m.tree {}, all))
  uplinks[fleet] = uplinks[fleet] or {}
  uplinks[fleet][id] = uplink
  return uplink
end

--- Returns once the server has accepted it. The device stays connected, and is returned.
function fleets.report(fleet, id, path, body)
  local uplink = uplinks[fleet] and uplinks[fleet][id] or fleets.device(fleet, id)
  assert(uplink:push(path, body))
  assert(uplink:flush(20))
  return uplink
end

--- Sends one envelope as a bare peer would, on a connection of its own. Gives the reply and the peer.
function fleets.post(fleet, id, messages, batch)
  local peer = require("spec.support.raw").connect(fleet.m3da or fleet.addresses[1])
  peer:send_envelope { header = { id = id, batch = batch }, messages = messages }
  return peer:take_envelope(), peer
end

--- The values of a path, oldest first, through all its pages.
function fleets.values(fleet, id, path)
  local values, after = {}, nil
  repeat
    local page
    page, after = fleet:history(id, path, { after = after, limit = 1000 })
    for _, entry in ipairs(assert(page, after)) do values[#values + 1] = entry.value end
  until not after
  return values
end

--- As `support.eventually`, with the clock hurried, since devices and chores go by the second.
function fleets.eventually(condition)
  return support.eventually(function()
    support.advance(0.05)
    return condition()
  end, 40)
end

--- Runs `m2m fleet` with these arguments, and free ports and a new database for those that they lack.
--- The process has `m3da`, `http` and `db`. The list may have `env`.
function fleets.start(arguments)
  local command, given = { process.M2M, "fleet", table.unpack(arguments or {}) }, {}
  for i, argument in ipairs(command) do given[argument] = command[i + 1] end
  local defaults = {
    ["--listen"] = "tcp://127.0.0.1:0", ["--http"] = "127.0.0.1:0", ["--db"] = support.folder() .. "/fleet.db",
  }
  for option, value in pairs(defaults) do
    if not given[option] then table.move({ option, value }, 1, 2, #command + 1, command) end
  end
  command.env = arguments and arguments.env
  local server = process.start(command)
  server.http = server:await("err", "listening on (https?://%S+)\n")
  server.m3da, server.db = server.err:match "listening on (%S+)", given["--db"] or defaults["--db"]
  return server
end

return fleets
