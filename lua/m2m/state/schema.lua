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
  },
}

schema.FORMAT = #schema.MIGRATIONS

return schema
