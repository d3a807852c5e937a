-- m2m decode mmp: each packet's header, and each payload by its name.

local codec = require("m2m.core").mmp
local packet = require "m2m.mmp.wire.packet"
local text = require "m2m.base.text"

local NAMES = {
  INIT = { "token", "priority", "host", "name" }, INVALID = { "message id" }, APPLICATION = { "message id" },
  SEND = { "message id", "priority", "host", "name" }, QUERY = { "priority or count", "host", "name" },
}

---A capture does not say which way a packet went, so it is right if either end would take it.
---@param bytes string
---@return string? flaw
local function find_flaw(bytes)
  local flaw
  for _, reader in ipairs { "client", "broker" } do
    local framer = codec.framer(reader)
    framer:feed(bytes)
    local kind, argument = framer:next()
    if kind then return nil end
    flaw = packet.INVALID[argument]
  end
  return flaw
end

---@param bytes string one packet, or what may have been meant as one
---@param offset integer
---@param emit m2m.PartSink
local function explain(bytes, offset, emit)
  local decoded, problem = packet.decode(bytes)
  if not decoded then
    return emit { offset = offset, bytes = bytes, meaning = text.rebase(problem, offset), is_error = true }
  end
  local flaw, names, count = find_flaw(bytes), NAMES[decoded.type] or {}, 0
  local meaning = decoded.type .. (decoded.argument ~= 0 and " " .. decoded.argument or "")
  if flaw then meaning = ("%s would get INVALID %s"):format(meaning, flaw) end
  emit { offset = offset, bytes = bytes:sub(1, 3), meaning = meaning, is_error = flaw ~= nil }
  for position, run in bytes:gmatch("()([^\xfe]*\xfe)", 4) do
    count = count + 1
    local name, payload = names[count] or "payload " .. count - #names, decoded.payloads[count]
    local shown = payload == "" and "empty" or '"' .. payload .. '"'
    emit { offset = offset + position - 1, bytes = run, meaning = ("  %s: %s"):format(name, shown) }
  end
  emit { offset = offset + #bytes - 1, bytes = "\xff", meaning = "end" }
end

---@param input string
---@param _ table
---@param emit m2m.PartSink
return function(input, _, emit)
  for position, bytes in input:gmatch "()([^\xff]*\xff?)" do
    if bytes ~= "" then explain(bytes, position - 1, emit) end
  end
end
