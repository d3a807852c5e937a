-- What the targets in Lua share. A target is a list of checks. An input is a byte that picks one,
-- a byte of options, a byte that says where to cut a stream, and the bytes to parse.

local bysant = require "m2m.bysant"
local log = require "m2m.base.log"

local support = {}

log.set_level "off"

function support.target(checks)
  function checks.run(input)
    if #input < 3 then return end
    local choice, options, cuts = input:byte(1, 3)
    checks[choice % #checks + 1].run(input:sub(4), options, cuts + 1)
    -- A task's error is only logged.
    assert(log.errors.count == 0, log.errors.recent[1])
  end
  return checks
end

local function is_same(a, b)
  if math.type(a) == "float" and math.type(b) == "float" then
    return a == b and 1 / a == 1 / b or a ~= a and b ~= b
  end
  if type(a) ~= "table" or type(b) ~= "table" then return a == b and math.type(a) == math.type(b) end
  for key, member in pairs(a) do
    if not is_same(member, b[key]) then return false end
  end
  for key in pairs(b) do
    if a[key] == nil then return false end
  end
  return bysant.type(a) == bysant.type(b)
end

function support.same(a, b)
  if is_same(a, b) then return end
  local describe = require("spec.support.data").describe
  error(("%s\nis not\n%s"):format(describe(a), describe(b)), 2)
end

--- Passes a call's results on, once it has seen that a failure has a message.
function support.explained(value, message, ...)
  assert(value ~= nil or type(message) == "string" and message ~= "", "a failure has no message")
  return value, message, ...
end

--- The same, with a code too.
function support.coded(value, message, code)
  assert(value ~= nil or type(code) == "string" and code:find "^[%l_]+$", "a failure has no code")
  return support.explained(value, message, code)
end

--- Gives the path.
function support.save(path, bytes)
  os.remove(path) -- a file system may sync a file that is overwritten
  local file <close> = assert(io.open(path, "wb"))
  assert(file:write(bytes))
  return path
end

local function cut(bytes, cuts)
  local pieces, arrived = {}, 0
  while arrived < #bytes do
    local size = 1 + (arrived * 7 + 3) % cuts + arrived // 64
    pieces[#pieces + 1], arrived = bytes:sub(arrived + 1, arrived + size), arrived + size
  end
  return pieces
end

--- `read` takes a list of pieces, and must make the same of any cuts. Gives what it made.
function support.cut_anywhere(bytes, cuts, read)
  local whole = read { bytes }
  support.same(read(cut(bytes, cuts)), whole)
  return whole
end

return support
