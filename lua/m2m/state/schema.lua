-- The formats of the agent's database.

local schema = {}

-- Entry n takes a database from format n - 1 to format n. A released entry never changes.
-- soundness.lua lists the columns of the latest.
schema.MIGRATIONS = {
  {
    [[CREATE TABLE outboxes (
        id INTEGER PRIMARY KEY, name BLOB NOT NULL UNIQUE, batch BLOB, batch_last INTEGER)]],
    [[CREATE TABLE records (
        outbox INTEGER NOT NULL, sequence INTEGER NOT NULL, bytes BLOB NOT NULL,
        PRIMARY KEY (outbox, sequence)) WITHOUT ROWID]],
    [[CREATE TABLE set_aside (
        id INTEGER PRIMARY KEY, outbox INTEGER NOT NULL, bytes BLOB NOT NULL,
        reason BLOB NOT NULL, time INTEGER NOT NULL)]],
    [[CREATE TABLE commands (
        id INTEGER PRIMARY KEY, outbox INTEGER NOT NULL, ticket INTEGER NOT NULL, hash BLOB NOT NULL,
        response BLOB, UNIQUE (outbox, ticket, hash))]],
    [[CREATE TABLE secrets (
        outbox INTEGER NOT NULL, name BLOB NOT NULL, value BLOB NOT NULL,
        PRIMARY KEY (outbox, name)) WITHOUT ROWID]],
  },
  {
    [[CREATE TABLE queues (
        id INTEGER PRIMARY KEY, outbox INTEGER NOT NULL, policy BLOB NOT NULL,
        released INTEGER NOT NULL DEFAULT 0, since INTEGER)]],
    "INSERT INTO queues (id, outbox, policy) SELECT id, id, CAST('default' AS BLOB) FROM outboxes",
    "ALTER TABLE records RENAME COLUMN outbox TO queue",
    "ALTER TABLE records ADD COLUMN clock INTEGER",
    "ALTER TABLE set_aside ADD COLUMN clock INTEGER",
    "ALTER TABLE outboxes RENAME COLUMN batch_last TO bounds",
    "UPDATE outboxes SET bounds = id || ':' || bounds",
    "ALTER TABLE outboxes ADD COLUMN dropped INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE outboxes ADD COLUMN refused INTEGER NOT NULL DEFAULT 0",
    [[CREATE TABLE clocks (
        id INTEGER PRIMARY KEY, outbox INTEGER NOT NULL, boot BLOB NOT NULL,
        believed INTEGER NOT NULL, correction INTEGER)]],
    "CREATE TABLE leaves (path BLOB PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID",
  },
  {
    "ALTER TABLE records ADD COLUMN run INTEGER",
    -- Rows that were there before get no checksum, since a full disk has no room to write them all again.
    "ALTER TABLE records ADD COLUMN batch BLOB",
    "ALTER TABLE records ADD COLUMN size INTEGER",
    "ALTER TABLE records ADD COLUMN checksum INTEGER",
    "ALTER TABLE outboxes ADD COLUMN sequence INTEGER",
    "ALTER TABLE outboxes ADD COLUMN gone INTEGER",
    "ALTER TABLE outboxes ADD COLUMN checksum INTEGER",
    "ALTER TABLE set_aside ADD COLUMN checksum INTEGER",
    "ALTER TABLE commands ADD COLUMN checksum INTEGER",
    "ALTER TABLE clocks ADD COLUMN checksum INTEGER",
    "ALTER TABLE leaves ADD COLUMN checksum INTEGER",
    "ALTER TABLE secrets ADD COLUMN checksum INTEGER",
    "UPDATE secrets SET checksum = checksum(outbox, name, value)",
  },
}

schema.FORMAT = #schema.MIGRATIONS

---A row of `records` is a record, or a piece of one: see uplink/outbox/pieces.lua.
schema.IS_RECORD = "typeof(sequence) = 'integer'"

---By table, what the column `checksum` of each row holds.
schema.CHECKSUMS = {
  outboxes = "checksum(batch, bounds, dropped, refused, sequence, gone)",
  records = "checksum(queue, sequence * 8, bytes, clock, run, batch, size)", -- a piece's is in eighths
  set_aside = "checksum(outbox, bytes, clock)",
  commands = "checksum(outbox, ticket, hash, response)",
  clocks = "checksum(boot, believed, correction)",
  secrets = "checksum(outbox, name, value)",
  leaves = "checksum(path, value)",
}

---@param name string of a table
---@return string sql that is true of a row which is as we wrote it, or is older than checksums
function schema.intact(name)
  local is_old = name == "records" and "run IS NULL AND " .. schema.IS_RECORD or "1"
  return ("coalesce(checksum = %s, %s)"):format(schema.CHECKSUMS[name], is_old)
end

---@param name string of a table
---@return string sql that is true of an intact row, unless it is a part of a record that lacks another
function schema.complete(name)
  local intact = schema.intact(name)
  if name ~= "records" then return intact end
  return ([[(%s AND CASE WHEN %s
    THEN size IS NULL OR size = (SELECT total(length(bytes)) FROM records AS part
      WHERE queue = records.queue AND sequence > records.sequence - 1 AND sequence <= records.sequence AND %s)
    ELSE EXISTS (SELECT 1 FROM records AS own
      WHERE queue = records.queue AND sequence = CAST(records.sequence AS INTEGER) + 1 AND size NOT NULL)
    END)]]):format(intact, schema.IS_RECORD, intact)
end

return schema
