-- The service's methods for shortcut maps.

local check = require "m2m.base.check"
local limits = require "m2m.fleet.limits"
local paging = require "m2m.fleet.paging"
local refusal = require "m2m.fleet.refusal"
local shortcuts = require "m2m.m3da.wire.shortcuts"
local shortcuts_file = require "m2m.m3da.wire.shortcuts_file"

---@class m2m.Fleet
local Fleet = {}

---@return {version: integer, text: string}[]
function Fleet:shortcut_maps()
  return self.store.notes:shortcut_maps()
end

---Devices rely on what a version means, so another text for one that is there is a conflict.
---@param text string in the form of a shortcut map's file
---@return integer version
function Fleet:add_shortcut_map(text)
  if #refusal.unless("text", text, check.string) > limits.SHORTCUT_MAP_SIZE then
    refusal.raise("limit", "a shortcut map is at most %d bytes", limits.SHORTCUT_MAP_SIZE)
  end
  local source, problem = shortcuts_file.parse(text, "the shortcut map")
  if not source then refusal.raise("invalid", "%s", problem) end
  local version, map = source.version, shortcuts.load("fleet", source)
  local present, count = self.store.notes:find_shortcut_map(version)
  if present and present ~= text then
    refusal.raise("conflict", "there is another shortcut map of version %d; remove it first", version)
  elseif not present and count >= limits.SHORTCUT_MAPS then
    refusal.raise("limit", "there are %d shortcut maps already", count)
  end
  self.store.notes:set_shortcut_map(version, text)
  self.store:after_commit(function() self.server.settings.maps[version] = map end)
  self.store:sync()
  return version
end

---@param version integer
---@return true
function Fleet:remove_shortcut_map(version)
  local present = self.store.notes:find_shortcut_map(refusal.unless("version", version, paging.ID))
  self.store.notes:set_shortcut_map(version, nil)
  self.store:after_commit(function() self.server.settings.maps[version] = nil end)
  self.store:sync()
  return present ~= nil or refusal.raise("not_found", "there is no shortcut map of version %d", version)
end

return Fleet
