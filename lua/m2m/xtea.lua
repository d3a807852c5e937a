-- XTEA, as MarathonTP uses it: 32 cycles, little-endian words, each block on its own.

local check = require "m2m.base.check"
local core = require "m2m.core"

local xtea = {}

---@class m2m.Xtea
---@field encrypt fun(self: m2m.Xtea, bytes: string): string a multiple of 8 bytes
---@field decrypt fun(self: m2m.Xtea, bytes: string): string

local KEY = check.expect("16 bytes", function(key) return type(key) == "string" and #key == 16 end)

---@param key string
---@return m2m.Xtea
function xtea.new(key)
  return core.xtea.new(check.argument("xtea.new", "key", key, KEY))
end

return xtea
