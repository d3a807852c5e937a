-- Lets a script declare all that it has, and touch nothing: whatever would open a socket, a line or
-- the state directory is replaced here, for the rest of the process. The loop never turns.

local Future = require "m2m.loop.future"
local Link = require "m2m.net.link"
local Listener = require "m2m.net.listener"
local Socket = require "m2m.net.datagram"
local address = require "m2m.net.address"
local log = require "m2m.base.log"
local loop = require "m2m.loop"
local m2m = require "m2m"
local marathon = require "m2m.marathon"
local resolve = require "m2m.net.resolve"
local serial = require "m2m.net.transports.serial"
local state = require "m2m.state"
local task = require "m2m.loop.task"

local rehearsal = {}

---@class m2m.Declarations
---@field trees m2m.Tree[]
---@field servers m2m.MarathonServer[]

-- A main chunk that waits this often is a loop, and has declared all that it will.
local MAX_WAITS = 1000

local function nothing() end

---@param where m2m.Address
---@return table stand_in for a socket or a stream
local function stand_in(where)
  local methods = { close = nothing, send = nothing, send_now = nothing, cancel = nothing }
  return setmetatable({ address = address.format(where) }, { __index = methods, __close = nothing })
end

local function disconnect()
  Socket.open, Listener.open, serial.open = stand_in, stand_in, stand_in
  function resolve.addresses() return { "127.0.0.1" } end
  function Link:start() self.task = stand_in(self.where) end
  state.durable = state.in_memory
end

---@param on_loop fun() must not return
local function skip_waits(on_loop)
  local wait, waits = Future.wait, 0
  function Future:wait(...)
    if self.results or task.is_running() then return wait(self, ...) end
    waits = waits + 1
    if waits == MAX_WAITS then on_loop() end
    return nil, "m2m check does not wait", "timeout"
  end
end

---@param module table
---@param name string
---@param into any[]
local function record(module, name, into)
  local make = module[name]
  module[name] = function(...)
    local made, message, code = make(...)
    into[#into + 1] = made
    return made, message, code
  end
end

-- Standard output is for the document alone.
local function divert_output()
  io.output(io.stderr)
  rawset(_G, "print", function(...)
    local parts = table.pack(...)
    for i = 1, parts.n do parts[i] = tostring(parts[i]) end
    io.stderr:write(table.concat(parts, "\t"), "\n")
  end)
end

---@param on_loop fun(declared: m2m.Declarations) for a main chunk that never ends; must not return
---@return m2m.Declarations declared filled in as the script runs
function rehearsal.begin(on_loop)
  local declared = { trees = {}, servers = {} }
  loop.hosted = true
  disconnect()
  skip_waits(function()
    log.warn("the script still waits after %d tries; this is what it had declared", MAX_WAITS)
    on_loop(declared)
  end)
  record(m2m, "tree", declared.trees)
  record(marathon, "serve", declared.servers)
  divert_output()
  return declared
end

return rehearsal
