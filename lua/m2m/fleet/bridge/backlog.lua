-- Publishes the outcomes and removals that the database says are owed to the broker: those from before a
-- restart, and those for which memory had no room.

---@class m2m.mqtt.Backlog
---@field private fleet m2m.Fleet
---@field private parts m2m.mqtt.Parts
---@field private is_sweeping boolean
---@field private after? string where the sweep has got to
---@field private losses integer the news's count of them when the sweep began
local Backlog = {}
Backlog.__index = Backlog

local PAGE = 64

---@param fleet m2m.Fleet
---@param parts m2m.mqtt.Parts
---@return m2m.mqtt.Backlog
function Backlog.new(fleet, parts)
  return setmetatable({ fleet = fleet, parts = parts, is_sweeping = true, losses = 0 }, Backlog)
end

---@return boolean
function Backlog:has_more()
  return self.is_sweeping or self.losses < self.parts.news.losses
end

---@private
---@param entry m2m.UnpublishedEntry
---@return string? problem
function Backlog:publish_outcome(entry)
  if self.parts.news:is_unsettled(entry.command) then return nil end
  local command, problem, code = self.fleet:command(entry.command)
  if not command and code ~= "not_found" then return problem end
  if not command or command.state ~= entry.state then self.fleet:mark_published(entry) end
  if command then self.parts.commands:tell(command) end
end

---@private
---@param entry m2m.UnpublishedEntry
---@return string? problem
function Backlog:publish_removal(entry)
  local is_back, problem, code = self.fleet:device(entry.device)
  if is_back then
    self.fleet:mark_published(entry)
  elseif code ~= "not_found" then
    return problem
  elseif not self.parts.news:is_unsettled(self.parts.topics:about(entry.device, "presence")) then
    self.parts.presence:tell(entry.device, { removed = true })
  end
end

---Goes over the next entries, once other news has left.
---@return string? problem
function Backlog:fill()
  if not self:has_more() or not self.parts.news:is_empty() then return nil end
  if not self.is_sweeping then self.is_sweeping, self.losses = true, self.parts.news.losses end
  local entries, problem = self.fleet:unpublished(self.after, PAGE)
  if not entries then return problem end
  for _, entry in ipairs(entries) do
    problem = (entry.command and self.publish_outcome or self.publish_removal)(self, entry)
    if problem then return problem end
    self.after = entry.name
  end
  if not entries[1] then self.is_sweeping, self.after = false, nil end
end

return Backlog
