-- Puts a device's shared file together from its parts, over any link.

local crypto = require "m2m.base.need" "m2m.sys.crypto"

local download = {}

---Sends a request. Its result waits for the answer.
---@alias m2m.AskForPart fun(args: table): (fun(): any, string?)

-- A device polls for commands at most once a second, so each poll should find several.
local WINDOW = 16

local Draft = {}

function Draft:__close()
  if self.path then os.remove(self.path) end
  self.path = nil
end

-- A program that is stopped never resumes the task that waits for a part.
Draft.__gc = Draft.__close

---@param part any from the device
---@param offset integer that was asked for
---@return string? bytes
local function bytes_of(part, offset)
  if type(part) ~= "table" or part.offset ~= offset or type(part.data) ~= "string" then return nil end
  if math.type(part.size) ~= "integer" or type(part.version) ~= "string" then return nil end
  local bytes = part.data == "" and "" or crypto.from_base64(part.data)
  if bytes and part.next and (bytes == "" or part.next ~= offset + #bytes) then return nil end
  return bytes
end

---@param answer fun(): any, string?
---@param offset integer
---@param output file*
---@return m2m.FilePart? part
---@return integer|string|nil end_offset or the problem
local function write_part(answer, offset, output)
  local part, problem = answer()
  if not part then return nil, problem end
  local bytes = bytes_of(part, offset)
  if not bytes then return nil, "the device's answer is not the part that was asked for" end
  local written, cause = output:write(bytes)
  if not written then return nil, "cannot write: " .. cause end
  return part, offset + #bytes
end

---It stops at the size that the file first had, or one that grows might never end.
---@param ask m2m.AskForPart
---@param path string
---@param output file*
---@param growing? boolean
---@return integer? size
---@return string? problem
local function copy(ask, path, output, growing)
  local first, outcome = write_part(ask { path = path, offset = 0, growing = growing }, 0, output)
  local part, answers, step = first, {}, outcome --[[@as integer]]
  while first and part and part.next and part.next < first.size do
    local offset = part.next --[[@as integer]]
    -- A shorter part means that the link has changed, and the requests in flight leave gaps.
    if offset - part.offset < step then answers, step = {}, offset - part.offset end
    for at = offset, math.min(offset + (WINDOW - 1) * step, first.size - 1), step do
      answers[at] = answers[at] or ask {
        path = path, offset = at, length = math.min(step, first.size - at), version = first.version,
        growing = growing,
      }
    end
    part, outcome = write_part(answers[offset], offset, output)
    answers[offset] = nil
  end
  if not part then return nil, outcome --[[@as string]] end
  return outcome --[[@as integer]]
end

---The target appears only once it is whole. It waits.
---@param ask m2m.AskForPart
---@param path string on the device
---@param target string
---@param is_growing? boolean
---@return integer? size
---@return string? problem
function download.save(ask, path, target, is_growing)
  local existing = require("luv").fs_stat(target)
  if existing and existing.type ~= "file" then return nil, target .. ": it is not a plain file" end
  local draft = target .. ".part"
  local output, problem = io.open(draft, "wb")
  if not output then return nil, problem end
  local _ <close> = setmetatable({ path = draft }, Draft)
  local size
  size, problem = copy(ask, path, output, is_growing)
  local done, cause = output:close()
  if not size then return nil, problem end
  if done then done, cause = os.rename(draft, target) end
  if not done then return nil, "cannot write: " .. cause end
  return size
end

return download
