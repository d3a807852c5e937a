-- The command @sys.log.tail: the end of the recent log, as text.

local check = require "m2m.base.check"
local log = require "m2m.base.log"
local request = require "m2m.agent.diagnosis.request"
local running = require "m2m.agent.running"
local text = require "m2m.base.text"

local tail = { DEFAULT_LINES = 100, MAX_LINES = 1000000 }

local ARGUMENTS = { lines = check.integer(1, tail.MAX_LINES), skip = check.integer(0, tail.MAX_LINES) }
local ENTRY, CONTINUATION = "^%d+%-%d%d%-%d%dT%d%d:%d%d:%d%dZ %u", "^    ."

---A power cut can leave zeros, or another file's bytes, so only what looks like a log counts.
---@param kept string
---@param count integer
---@param skip integer of the newest lines to leave out
---@param room number bytes
---@return string lines the newest that fit, oldest first, with no last line end
function tail.select(kept, count, skip, room)
  local lines = {}
  for line in kept:gmatch "[^\n\0]+" do
    if line:find(ENTRY) or line:find(CONTINUATION) then lines[#lines + 1] = line end
  end
  local last = #lines - skip
  local first = last + 1
  while first > math.max(1, last - count + 1) do
    local line = text.printable(lines[first - 1])
    if #line > room and first > last then return text.shorten(line, room --[[@as integer]]) end
    if #line > room then break end
    first, room = first - 1, room - #line - 1
    lines[first] = line
  end
  return table.concat(lines, "\n", first, last)
end

---@param args any
---@param room number
---@return string? lines
---@return string? problem
local function read(args, room)
  local wanted, problem = request.parse(args, ARGUMENTS, "lines")
  if not wanted then return nil, problem end
  local state, kept = running.agent and running.agent.options.state, table.concat(log.unstored)
  if state then kept = require("m2m.agent.diagnosis.log_store").of(state):read() .. kept end
  return tail.select(kept, wanted.lines or tail.DEFAULT_LINES, wanted.skip or 0, room)
end

---@param args table
---@param caller? m2m.Caller
---@return string? lines as many as can reach the caller
---@return string? problem
function tail.read(args, caller)
  return read(args, request.room(caller))
end

---For the control socket, which has room for the whole log.
---@param args any
---@return string? lines
---@return string? problem
function tail.read_all(args)
  return read(args, math.huge)
end

return tail
