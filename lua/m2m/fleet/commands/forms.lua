-- The forms in which users ask for a command, by HTTP or MQTT: with `value`, `args` or `body`.

local bysant = require "m2m.bysant"

local forms = {}

---@class m2m.WantedCommand
---@field path string of its Message
---@field body? table
---@field kind? m2m.CommandKind

forms.BODY_WANTED = 'an object; to write one value, send {"path": "boiler.setpoint", "value": 25}'

---@param path string of the leaf
---@param value any
---@return m2m.WantedCommand
function forms.write(path, value)
  local branch, key = path:match "^(.+)%.(.*)$"
  return { path = branch or "", body = bysant.map { [key or path] = value }, kind = "write" }
end

---@param given {path: string, value: any, args: table?, body: table?}
---@return m2m.WantedCommand?
---@return string? problem
function forms.read(given)
  if given.body and given.args or given.value ~= nil and (given.body or given.args) then
    return nil, "give only one of 'value', 'args' and 'body'"
  end
  if given.args then return { path = given.path, body = given.args, kind = "run" } end
  if given.value == nil then return { path = given.path, body = given.body } end
  if given.path == "" then return nil, "with 'value', 'path' must name the leaf to write" end
  return forms.write(given.path, given.value)
end

return forms
