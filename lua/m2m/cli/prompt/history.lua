-- The lines typed at m2m shell, in a file that only its owner can read: they may hold secrets. It is
-- the user's and not the agent's, so root never writes where an agent could have left a link.

local directory = require "m2m.state.directory"
local files = require "m2m.state.files"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"

---@class m2m.History
---@field lines string[] oldest first
---@field private file? integer
local History = {}
History.__index = History

local KEPT = 1000

---@return integer? file
---@return string? problem
local function open_file()
  local folder = directory.default_parent()
  if not folder then return nil, "there is no home directory" end
  local file, problem = files.make_folder(folder)
  if file then file, problem = uv.fs_open(folder .. "/shell.history", "a+", files.OWNER_ONLY) end
  if not file then return nil, problem end
  local private, cause = uv.fs_fchmod(file, files.OWNER_ONLY)
  if private then return file end
  uv.fs_close(file)
  return nil, cause
end

---@return m2m.History
function History.open()
  local file, problem = open_file()
  if problem then terminal.complain("history will not be kept: %s", problem) end
  local all = {}
  for line in (file and uv.fs_read(file, uv.fs_fstat(file).size, 0) or ""):gmatch "[^\n]+" do
    all[#all + 1] = line
  end
  local lines = table.move(all, math.max(1, #all - KEPT + 1), #all, 1, {})
  if #all > 2 * KEPT and uv.fs_ftruncate(file, 0) then
    uv.fs_write(file, table.concat(lines, "\n") .. "\n")
  end
  return setmetatable({ file = file, lines = lines }, History)
end

---Writes it at once, since a remote terminal often ends without warning.
---@param line string
---@return boolean added false for a blank line or a repeat
function History:add(line)
  if not line:find "%S" or line == self.lines[#self.lines] then return false end
  self.lines[#self.lines + 1] = line
  if self.file then uv.fs_write(self.file, line .. "\n") end
  return true
end

return History
