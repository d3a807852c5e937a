-- Records in a simulation, in order. They stay encoded until a test asks for them, since the collector would
-- otherwise spend longer on a day's tables than the script does on its work.

local records = require "m2m.uplink.records"

---@class m2m.SimulatedRecords
---@field private paths (string|integer)[]
---@field private contents (string|table)[]
local RecordList = {}
RecordList.__index = RecordList

---@return m2m.SimulatedRecords
function RecordList.new()
  return setmetatable({ paths = {}, contents = {} }, RecordList)
end

---@param path string|integer
---@param content string|table a Message's bytes, or its body
function RecordList:add(path, content)
  local at = #self.paths + 1
  self.paths[at], self.contents[at] = path, content
end

---@param path? string
---@return table[] bodies of those with that path, or of all
function RecordList:bodies(path)
  local bodies, contents = {}, self.contents
  for i, own_path in ipairs(self.paths) do
    if not path or own_path == path then
      local content = contents[i]
      if type(content) == "string" then contents[i] = records.decode_message(content).body end
      bodies[#bodies + 1] = contents[i]
    end
  end
  return bodies
end

return RecordList
