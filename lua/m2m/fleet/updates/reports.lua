-- Reads what a device says at `@sys.update`, and works out what that means for each update sent to it.

local limits = require "m2m.fleet.limits"

local reports = {
  ---The reason of a target that passed its deadline after the install had left.
  NO_OUTCOME = "the device never told the outcome; it may have installed it",
}

---@class m2m.UpdateReport
---@field version integer of the device's latest attempt
---@field state string of that attempt
---@field reason? string
---@field installed? integer the version in use
---@field has_all_keys boolean as an answer to ReadNode has, where no reason is an empty one

---@alias m2m.TargetChange {target: m2m.UpdateTarget, state: m2m.TargetState, reason: string?}

local IS_OPEN = { queued = true, sending = true }

---@param value any
---@param row integer
---@return any value of that row, if it is a column
local function cell(value, row)
  if type(value) == "table" then return value[row] end
  return value
end

---@param value any
---@return integer?
local function to_version(value)
  return type(value) == "number" and math.tointeger(value) or nil
end

---@param body table whose rows may have been packed into columns
---@return m2m.UpdateReport[] reports in order
function reports.read(body)
  local found = {}
  for row = 1, type(body.state) == "table" and math.min(#body.state, limits.UPDATES) or 1 do
    local version, state = to_version(cell(body.version, row)), cell(body.state, row)
    local reason = cell(body.reason, row)
    if type(reason) ~= "string" then reason = nil end
    if version and type(state) == "string" then
      found[#found + 1] = {
        version = version, state = state, installed = to_version(cell(body.installed, row)),
        reason = reason and reason:match ".+", has_all_keys = reason ~= nil,
      }
    end
  end
  return found
end

---@param target m2m.UpdateTarget
---@return boolean
local function lacks_outcome(target)
  return target.state == "trial" or target.reason == reports.NO_OUTCOME
end

---A restored server may have sent an update already. If the version was sent before, though, what the
---device says of it may be about that attempt.
---@param targets m2m.UpdateTarget[] of one device, the newest first
---@return boolean
local function may_be_ahead(targets)
  for i = 2, #targets do
    if targets[i].version == targets[1].version and targets[i].may_have_installed then return false end
  end
  return targets[1] ~= nil and IS_OPEN[targets[1].state] == true
end

---@param targets m2m.UpdateTarget[] of one device, the newest first
---@return boolean whether the device may know more of them than we do
function reports.is_wanted(targets)
  for _, target in ipairs(targets) do
    if lacks_outcome(target) then return true end
  end
  return may_be_ahead(targets)
end

---@param report m2m.UpdateReport
---@param targets m2m.UpdateTarget[]
---@return m2m.UpdateTarget? target of the attempt that it tells of
local function find_subject(report, targets)
  for i, target in ipairs(targets) do
    -- A version that was rolled back may be sent again, and that news is not of the new attempt.
    local has_arrived = target.may_have_installed
      or i == 1 and report.state ~= "rolled_back" and may_be_ahead(targets)
    if target.version == report.version and has_arrived then return target end
  end
end

---For a target that the device's latest attempt is not.
---@param report m2m.UpdateReport
---@param target m2m.UpdateTarget
---@return m2m.TargetState state
---@return string? reason
local function infer(report, target)
  if report.installed == target.version and target.version ~= report.version then return "confirmed" end
  if report.installed < target.version then
    return "rolled_back", ("the device has no record of it, and runs version %d"):format(report.installed)
  end
  return "failed", ("its outcome was lost, and the device now runs version %d"):format(report.installed)
end

---@param report m2m.UpdateReport
---@param target m2m.UpdateTarget its subject
---@return boolean
local function is_news(report, target)
  if report.state == "trial" then return IS_OPEN[target.state] == true end
  return (report.state == "confirmed" or report.state == "rolled_back") and report.state ~= target.state
end

---@param report m2m.UpdateReport
---@param targets m2m.UpdateTarget[] of its device, the newest first
---@return m2m.TargetChange[]
function reports.reconcile(report, targets)
  local changes, subject = {}, find_subject(report, targets)
  if subject and is_news(report, subject) then
    changes[1] = { target = subject, state = report.state, reason = report.reason }
  end
  -- An outcome may have waited in the outbox while a later update was installed. An answer has not.
  local is_current = report.has_all_keys and not changes[1]
  for i, target in ipairs(report.installed and targets or {}) do
    local is_covered = is_current or subject and target.update < subject.update
    local is_undone = i == 1 and target.state == "confirmed" and report.installed < target.version
    if target ~= subject and is_covered and (lacks_outcome(target) or is_undone) then
      local state, reason = infer(report, target)
      changes[#changes + 1] = { target = target, state = state, reason = reason }
    end
  end
  return changes
end

return reports
