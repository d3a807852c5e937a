-- The service's methods for how it is doing.

local refusal = require "m2m.fleet.refusal"

---@class m2m.Fleet
local Fleet = {}

---Names are whole, as Prometheus is to show them. Counters start from 0 with the process.
---@return {name: string, kind: "counter"|"gauge", help: string, value: number}[]
function Fleet:metrics()
  local counts, disk, metrics = self.counts, self.store:condition(), {}
  for i, metric in ipairs {
    { "devices", self.store.devices:count(), "Devices that the server knows." },
    { "devices_connected", self.presence.count, "Devices with a connection, or a recent datagram." },
    { "update_transfers", self.rollout:count(), "Updates that are being sent." },
    { "database_bytes", self.store:size(), "Size of the database." },
    { "envelopes_total", counts.envelopes, "Envelopes that were let in." },
    { "envelopes_refused_total", counts.refused, "Envelopes from devices that are not allowed." },
    { "envelopes_over_limit_total", counts.over_limit, "Envelopes with too many paths or a huge value." },
    { "values_total", counts.values, "Values that were stored." },
    { "commands_done_total", counts.done, "Commands that succeeded." },
    { "commands_failed_total", counts.failed, "Commands that failed or were cancelled." },
    { "commands_expired_total", counts.expired, "Commands that expired." },
    { "commits_total", disk.commits, "Commits that were synced." },
    { "commit_failures_total", disk.failures, "Commits that failed." },
  } do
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
