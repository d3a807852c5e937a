---@meta m2m.xtea
-- Definitions of the module m2m.xtea, for editors.

---XTEA, as MarathonTP uses it: 32 cycles, little-endian words, each block on its own.
---@class m2m.xtea
local xtea = {}

---XTEA with one key.
---@class m2m.xtea.Cipher
local Cipher = {}

---Encrypts each block.
---@param bytes string a multiple of 8 bytes
---@return string bytes
function Cipher:encrypt(bytes) end

---Decrypts each block.
---@param bytes string a multiple of 8 bytes
---@return string bytes
function Cipher:decrypt(bytes) end

---Makes a cipher.
---@param key string 16 bytes
---@return m2m.xtea.Cipher
function xtea.new(key) end

return xtea
