-- The format of the fleet's database. Names and other text are blobs, since a peer may send any bytes.

local schema = { APPLICATION_ID = 0x6d326d46 } -- "m2mF"

-- Entry n takes a database from format n - 1 to format n. A released entry never changes.
schema.MIGRATIONS = {
  {
    -- A device with no name has been removed, and waits for its history to be cleared away.
    [[CREATE TABLE devices (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name BLOB UNIQUE, first_seen INTEGER, last_seen INTEGER,
        ticket INTEGER NOT NULL, epochs BLOB, nonce BLOB, sms_nonce BLOB, phone BLOB, key BLOB,
        key_is_confirmed INTEGER, kind BLOB, secret BLOB, auth BLOB, cipher BLOB)]],
    -- `kept_time` and `kept_value` are the newest value that retention has taken from the history.
    [[CREATE TABLE series (
        id INTEGER PRIMARY KEY AUTOINCREMENT, device INTEGER NOT NULL, path BLOB NOT NULL,
        kept_time NUMERIC, kept_value, UNIQUE (device, path))]],
    -- A value is a finite number, or else a blob of Bysant. `arrival` counts all values as they come.
    [[CREATE TABLE history (
        series INTEGER NOT NULL, time NUMERIC NOT NULL, arrival INTEGER NOT NULL, value,
        PRIMARY KEY (series, time, arrival)) WITHOUT ROWID]],
    "CREATE INDEX history_by_arrival ON history (arrival)",
    -- A search of `history` reads the whole of each row that it passes. So a large value is null there,
    -- and is here under its arrival.
    "CREATE TABLE large_values (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL)",
    -- `stage` is 0 queued, 1 sent, 2 delivered, 3 done, 4 failed or 5 expired.
    [[CREATE TABLE commands (
        id INTEGER PRIMARY KEY AUTOINCREMENT, device INTEGER NOT NULL, ticket INTEGER NOT NULL,
        stage INTEGER NOT NULL, of_update INTEGER NOT NULL, key BLOB, max_count INTEGER,
        created INTEGER NOT NULL, updated INTEGER NOT NULL, expires NUMERIC, outcome BLOB,
        message BLOB NOT NULL, UNIQUE (device, ticket))]],
    "CREATE UNIQUE INDEX commands_by_key ON commands (device, key) WHERE key IS NOT NULL",
    "CREATE INDEX commands_by_stage ON commands (device, of_update, stage)",
    "CREATE INDEX commands_to_deliver ON commands (device, ticket) WHERE stage < 2",
    "CREATE INDEX commands_to_expire ON commands (expires) WHERE stage < 3",
    [[CREATE TABLE updates (
        id INTEGER PRIMARY KEY AUTOINCREMENT, version INTEGER NOT NULL, name BLOB NOT NULL,
        created INTEGER NOT NULL, package BLOB NOT NULL)]],
    [[CREATE TABLE targets (
        of_update INTEGER NOT NULL, device BLOB NOT NULL, state BLOB NOT NULL, reason BLOB,
        is_open INTEGER NOT NULL, may_have_installed INTEGER NOT NULL DEFAULT 0,
        PRIMARY KEY (of_update, device)) WITHOUT ROWID]],
    "CREATE INDEX targets_by_device ON targets (device, of_update)",
    "CREATE INDEX targets_open ON targets (of_update) WHERE is_open",
    "CREATE TABLE shortcut_maps (version INTEGER PRIMARY KEY, text BLOB NOT NULL)",
    "CREATE TABLE bookmarks (name BLOB PRIMARY KEY, value BLOB NOT NULL)",
    -- The highest that were used by rows which have since been deleted. Tickets start at random, so
    -- that a device which has known another database is unlikely to see one again.
    "CREATE TABLE floors (arrival INTEGER NOT NULL, ticket INTEGER NOT NULL)",
    "INSERT INTO floors VALUES (0, random() & 0x3ffffff)",
  },
  {
    -- What changes with each batch is in the device's row, and what seldom does is kept out of it.
    -- m3da/server/receipts.lua says what these hold.
    "ALTER TABLE devices ADD COLUMN receipts BLOB",
    "ALTER TABLE devices ADD COLUMN page_count INTEGER",
    "ALTER TABLE devices ADD COLUMN marks BLOB",
    [[CREATE TABLE receipt_pages (
        device INTEGER NOT NULL, slot INTEGER NOT NULL, page INTEGER NOT NULL, receipts BLOB NOT NULL,
        PRIMARY KEY (device, slot)) WITHOUT ROWID]],
    "CREATE TABLE closed_batches (device INTEGER PRIMARY KEY, promises BLOB, old_epochs BLOB)",
    "INSERT INTO closed_batches SELECT id, NULL, epochs FROM devices WHERE length(epochs) > 0",
    "ALTER TABLE devices ADD COLUMN uses_batch INTEGER",
    "ALTER TABLE devices ADD COLUMN keepalive INTEGER",
    "ALTER TABLE devices ADD COLUMN is_silent INTEGER",
    "UPDATE devices SET uses_batch = length(epochs) > 0, epochs = NULL",
    -- Tickets are random, so a device's commands go by id. `ticket` in `devices` and `floors` is unused.
    "DROP INDEX commands_to_deliver",
    "CREATE INDEX commands_to_deliver ON commands (device) WHERE stage < 2",
    "CREATE INDEX commands_by_device ON commands (device)",
    "ALTER TABLE commands ADD COLUMN kind BLOB",
    "ALTER TABLE commands ADD COLUMN is_cancelled INTEGER",
    -- history.lua says what counts.
    "ALTER TABLE devices ADD COLUMN history_size INTEGER",
    [[UPDATE devices SET history_size = (SELECT sum(32 + 2 * length(path) + (
        SELECT coalesce(sum(32 + CASE typeof(value) WHEN 'blob' THEN length(value)
          WHEN 'null' THEN (SELECT length(bytes) FROM large_values WHERE id = arrival) ELSE 0 END), 0)
        FROM history WHERE history.series = series.id)) FROM series WHERE device = devices.id)]],
  },
  {
    -- An update of an application has an empty `package`.
    [[CREATE TABLE applications (
        id INTEGER PRIMARY KEY AUTOINCREMENT, digest BLOB NOT NULL UNIQUE, size INTEGER NOT NULL)]],
    [[CREATE TABLE application_pieces (
        application INTEGER NOT NULL, number INTEGER NOT NULL, bytes BLOB NOT NULL,
        UNIQUE (application, number))]],
    "ALTER TABLE updates ADD COLUMN application INTEGER",
    "CREATE INDEX updates_by_application ON updates (application)",
  },
}

schema.FORMAT = #schema.MIGRATIONS

return schema
