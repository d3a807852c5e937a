-- The service's methods for how it is doing.

local refusal = require "m2m.fleet.refusal"

---@class m2m.Fleet
---@field package bridge? m2m.mqtt.Bridge
local Fleet = {}

---While a bridge runs, its metrics are among ours, and the outcomes that it owes are kept on the disk.
---@param bridge? m2m.mqtt.Bridge nil once it has closed
---@return true
function Fleet:set_bridge(bridge)
  self.bridge = bridge
  self.store.unpublished:keep_commands(bridge ~= nil)
  return true
end

---@param rows table[]
---@param status m2m.mqtt.Status
---@param store m2m.FleetStore
local function add_bridge_metrics(rows, status, store)
  local lag = math.max(0, store.history:last_arrival() - status.cursor)
  for _, row in ipairs {
    { "mqtt_connected", status.is_online and 1 or 0, "1 while the bridge is connected to its broker." },
    { "mqtt_lag_readings", lag, "Readings that the broker has yet to acknowledge." },
    { "mqtt_lag_messages", store.unpublished:count(), "The same for outcomes and removals of devices." },
    { "mqtt_connections_total", status.connections, "Connections to the broker." },
  } do rows[#rows + 1] = row end
end

---Names are whole, as Prometheus is to show them. Counters start from 0 with the process.
---@return {name: string, kind: "counter"|"gauge", help: string, value: number}[]
function Fleet:metrics()
  local counts, disk, metrics = self.counts, self.store:condition(), {}
  local rows = {
    { "devices", self.store.devices:count(), "Devices that the server knows." },
    { "devices_connected", self.presence.count, "Devices with a connection, or a recent datagram." },
    { "update_transfers", self.rollout:count(), "Updates that are being sent." },
    { "database_bytes", self.store:size(), "Size of the database." },
    { "envelopes_total", counts.envelopes, "Envelopes that were let in." },
    { "envelopes_refused_total", counts.refused, "Envelopes from devices that are not allowed." },
    { "envelopes_over_limit_total", counts.over_limit, "Envelopes with too many paths or a huge value." },
    { "envelopes_over_rate_total", counts.over_rate, "Envelopes put off by --max-device-rate." },
    { "envelopes_over_size_total", counts.over_size, "Envelopes put off by --max-device-size." },
    { "values_total", counts.values, "Values that were stored." },
    { "commands_done_total", counts.done, "Commands that succeeded." },
    { "commands_failed_total", counts.failed, "Commands that failed or were cancelled." },
    { "commands_expired_total", counts.expired, "Commands that expired." },
    { "commits_total", disk.commits, "Commits that were synced." },
    { "commit_failures_total", disk.failures, "Commits that failed." },
  }
  if self.bridge then add_bridge_metrics(rows, self.bridge:status(), self.store) end
  for i, metric in ipairs(rows) do
    local name, value, help = table.unpack(metric)
    local kind = name:find "_total$" and "counter" or "gauge"
    metrics[i] = { name = "m2m_fleet_" .. name, kind = kind, help = help, value = value }
  end
  return metrics
end

---Fails from a commit that fails until values are stored again, or a minute passes with no failure.
---@return true
function Fleet:health()
  local problem = self.store:condition().problem
  return not problem or refusal.raise("storage", "%s", problem)
end

return Fleet
