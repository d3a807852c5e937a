-- The packages of applications, in pieces, so that none is ever read whole. Updates of one package share it.

local first = require("m2m.fleet.store.sqlite.database").first

---@class m2m.StoredApplications
---@field private database m2m.FleetDatabase
local Applications = { PIECE = 64 << 10 }
Applications.__index = Applications

local PIECE = Applications.PIECE

---@param database m2m.FleetDatabase
---@return m2m.StoredApplications
function Applications.new(database)
  return setmetatable({ database = database }, Applications)
end

---@param digest string of the package's front
---@param size integer
---@return integer? id the same again for the same package
function Applications:add(digest, size)
  return first(self.database:write([[INSERT INTO applications (digest, size) VALUES (?1, ?2)
    ON CONFLICT DO UPDATE SET size = ?2 RETURNING id]], digest, size))
end

---@param id integer
---@param offset integer a multiple of `PIECE`
---@param bytes string
function Applications:add_piece(id, offset, bytes)
  self.database:write("INSERT OR IGNORE INTO application_pieces VALUES (?, ?, ?)", id, offset // PIECE, bytes)
end

---Frees the page cache, which a package's pieces would otherwise fill.
function Applications:free_cache()
  self.database:peek "PRAGMA shrink_memory"
end

---Synced.
---@param id integer
---@param offset integer
---@param count integer
---@return string? bytes
---@return string? problem
function Applications:read(id, offset, count)
  local pieces = {}
  for number = offset // PIECE, (offset + count - 1) // PIECE do
    local piece = first(self.database:read(
      "SELECT bytes FROM application_pieces WHERE application = ? AND number = ?", id, number))
    if not piece then return nil, "the database does not have it all" end
    pieces[#pieces + 1] = piece
  end
  return table.concat(pieces):sub(offset % PIECE + 1, offset % PIECE + count)
end

---@return integer? id of one that no update has
function Applications:next_unused()
  return first(self.database:peek([[SELECT min(id) FROM applications
    WHERE NOT EXISTS (SELECT 1 FROM updates WHERE application = applications.id)]]))
end

---Deletes some of its pieces, or else itself.
---@param id integer
---@param limit integer
function Applications:clear(id, limit)
  local deleted = self.database:write([[DELETE FROM application_pieces WHERE rowid IN
    (SELECT rowid FROM application_pieces WHERE application = ? LIMIT ?) RETURNING 1]], id, limit)
  if not deleted[1] then self.database:write("DELETE FROM applications WHERE id = ?", id) end
end

return Applications
