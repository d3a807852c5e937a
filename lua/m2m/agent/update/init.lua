-- An agent's script updates: each is loaded and put on trial, and its outcome goes to the server.

local Shelf = require "m2m.agent.update.installed"
local log = require "m2m.base.log"
local running = require "m2m.agent.running"
local script = require "m2m.agent.script"

---@class m2m.UpdateOptions
---@field key? m2m.TrustedKeys
---@field name? string
---@field trial number seconds

---@class m2m.Updates
---@field shelf m2m.Shelf
---@field private agent m2m.Agent
---@field private directory string
---@field private options m2m.UpdateOptions
---@field private inbox? m2m.Inbox
---@field private trial? m2m.Trial
local Updates = {}
Updates.__index = Updates

---@param agent m2m.Agent
---@param directory string of the state
---@param options m2m.UpdateOptions
---@return m2m.Updates?
---@return string? message
function Updates.open(agent, directory, options)
  local shelf, message = Shelf.open(directory, options.key, script.identity(agent.file), agent.file.folder)
  if not shelf then return nil, message end
  return setmetatable({ agent = agent, directory = directory, options = options, shelf = shelf }, Updates)
end

---@param file m2m.Script that is now the base script
function Updates:rebase(file)
  self.shelf:rebase(script.identity(file), file.folder)
end

---A single script replaces only the base script's main file, and finds the rest where that did.
---@private
---@param update m2m.Update
---@return m2m.Script
function Updates:as_script(update)
  local folder, base = update.folder, self.agent.file
  if folder then return { name = "@" .. folder .. "/main.lua", source = update.source, folder = folder } end
  return {
    name = "=version " .. update.version, source = update.source, folder = base.folder,
    snapshot = base.snapshot,
  }
end

---@return m2m.Script[] scripts that have been confirmed, the one in use first
function Updates:confirmed()
  local scripts = {}
  for i, update in ipairs { self.shelf:good(), self.shelf:previous() } do
    scripts[i] = self:as_script(update)
  end
  return scripts
end

---It may wait.
---@param name "part"|"install"
---@param args table
---@return any result
---@return string? message
function Updates:take(name, args)
  local turn <close> = name == "install" and self.agent:queue_change()
  if turn then turn:wait() end
  if self.agent.ending then return nil, "the agent is stopping; try again" end
  self.inbox = self.inbox or require("m2m.agent.update.receiver").new(self.directory, {
    key = self.options.key, name = self.options.name, shelf = self.shelf,
    on_ready = function(update) self:try(update) end,
  })
  return self.inbox[name](self.inbox, args)
end

---@return boolean
function Updates:is_on_trial()
  return self.shelf:status().state == "trial"
end

---Tells the server of an outcome that it has not heard, if an uplink is open.
function Updates:report()
  local status = self.shelf:unreported()
  for _, uplink in ipairs(status and running.uplinks() or {}) do
    if uplink:announce("@sys.update", status) then self.shelf:mark_reported() end
  end
end

---Ends the trial with no outcome. The next start takes that for a failure.
function Updates:end_trial()
  if self.trial then self.trial:close() end
  self.trial = nil
end

---Gives up the update that is on trial, if there is one, but leaves its script running.
---@param reason string
---@return boolean was_on_trial
function Updates:reject(reason)
  if not self:is_on_trial() then return false end
  self:end_trial()
  log.report(("version %d is given up"):format(self.shelf:status().version), reason)
  self.shelf:reject(reason)
  return true
end

---@param reason string
---@return boolean was_on_trial
function Updates:roll_back(reason)
  if not self:reject(reason) then return false end
  self.agent:load_good()
  return true
end

---@private
function Updates:confirm()
  local confirmed, problem = self.shelf:confirm()
  if not confirmed then return self:roll_back("its success cannot be stored: " .. problem) end
  self:end_trial()
  log.info("version %d has passed its trial", self.shelf:status().version)
  self:report()
end

---@private
---@param update m2m.Update
function Updates:try(update)
  log.info("trying version %d", update.version)
  local succession, candidate = self.agent.succession, { script = self:as_script(update) }
  local trial = require("m2m.agent.update.trial").new(self.options.trial,
    function() return succession:is_running(candidate) end,
    function() self:confirm() end, function(reason) self:roll_back(reason) end)
  function candidate.on_loaded() trial:start() end
  function candidate.on_failure(report, is_late)
    -- After its trial, it is a confirmed update that has failed.
    if self.trial ~= trial then return is_late and self.agent:restart "its script has failed" end
    if is_late then return self:roll_back(report) end
    self:reject(report)
    self:report()
  end
  self.trial = trial
  succession:propose(candidate)
end

return Updates
