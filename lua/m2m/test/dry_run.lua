-- A dry run, as `m2m check` makes: a script declares all that it has, and touches nothing. Its owner
-- gives it the memory transport, the recording driver, no processes and no state directory. The loop never
-- turns, so no timer fires, and each wait of the main chunk times out at once.

local Future = require "m2m.loop.future"
local Network = require "m2m.test.network"
local Owner = require "m2m.loop.owner"
local RecordingServer = require "m2m.test.uplink"
local log = require "m2m.base.log"
local loop = require "m2m.loop"

local dry_run = {}

---@class m2m.Declarations
---@field trees m2m.Tree[]
---@field servers m2m.MarathonServer[]

-- A main chunk that waits this often is a loop, and has declared all that it will.
local MAX_WAITS = 1000

---@param declared m2m.Declarations
---@return m2m.Owner
local function new_owner(declared)
  ---@type table<string, table[]>
  local by_kind = { ["m2m.tree"] = declared.trees, ["m2m.marathon.server"] = declared.servers }
  return Owner.new {
    transports = Network.new(true).transports, open_uplink = RecordingServer.new().driver.open,
    start_process = require("m2m.test.process").start_nothing, keeps_no_state = true,
    on_register = function(resource) table.insert(by_kind[resource.__name] or {}, resource) end,
  }
end

---It lasts for the rest of the process.
---@param on_loop fun(declared: m2m.Declarations) for a main chunk that never ends; must not return
---@return m2m.Declarations declared filled in as the script runs
function dry_run.begin(on_loop)
  local declared, waits = { trees = {}, servers = {} }, 0
  loop.hosted = true
  Owner.set_default(new_owner(declared))
  Future.wait_by(function()
    waits = waits + 1
    if waits == MAX_WAITS then
      log.warn("the script still waits after %d tries; this is what it had declared", MAX_WAITS)
      on_loop(declared)
    end
    return false, "m2m check does not wait"
  end)
  return declared
end

return dry_run
