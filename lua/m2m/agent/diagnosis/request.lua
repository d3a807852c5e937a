-- What the commands for diagnosis share: their arguments, and how large a result can get back.

local check = require "m2m.base.check"
local running = require "m2m.agent.running"
local text = require "m2m.base.text"

local request = {}

-- A fleet server cuts a result at 64 KiB.
local MAX_RESULT = 60 << 10
local AROUND_RESULT = 24 -- the most that a Response takes besides its text
local SHOWN = 40

---@param caller? m2m.Caller
---@return integer bytes of text that reach that caller whole
function request.room(caller)
  if not caller then return MAX_RESULT end
  for _, uplink in ipairs(running.uplinks()) do
    local room = uplink:room_for(caller)
    if room then return math.min(math.floor(room) - AROUND_RESULT, MAX_RESULT) end
  end
  return MAX_RESULT
end

---A peer's mistake is a refusal, and never an error of the script's.
---@param args any
---@param known table<string, m2m.Expectation>
---@param first string the argument that may also be given by position
---@return table? args with whole numbers as integers
---@return string? problem
function request.parse(args, known, first)
  if type(args) ~= "table" then return nil, "the arguments must be a map" end
  local parsed = {}
  for key, value in pairs(args) do
    local name = key == 1 and first or key
    if not known[name] then
      local names = table.concat(check.sorted_keys(known), ", ")
      return nil, ("unknown argument '%s': it takes %s"):format(text.shorten(tostring(name), SHOWN), names)
    end
    if math.type(value) == "float" then value = math.tointeger(value) or value end
    if not known[name].test(value) then return nil, ("'%s' must be %s"):format(name, known[name].wanted) end
    parsed[name] = value
  end
  return parsed
end

return request
