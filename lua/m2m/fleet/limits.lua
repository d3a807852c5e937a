-- What bounds a fleet server. docs/limits.md lists them.

return {
  DEVICES = 100000,
  PATHS = 10000, -- of one device
  DEVICE_RATE = 20000, -- values a second from one device
  DEVICE_SIZE = 4 << 30, -- of one device's history: 25 years at 10 values a minute
  VALUES = 100000, -- in one envelope; a few bytes can stand for them all, and all else waits meanwhile
  VALUE_SIZE = 256 << 10,
  COMMAND_SIZE = 256 << 10,
  OPEN_COMMANDS = 1024, -- of one device
  ENDED_COMMANDS = 1000, -- that are kept for one device
  OUTCOME_SIZE = 64 << 10,
  REASON_SIZE = 2048, -- of an update's failure
  UPDATES = 256,
  UPLOADS_SIZE = 512 << 20, -- of all the packages that are being uploaded
  UPDATE_TARGETS = 10000,
  SHORTCUT_MAPS = 64,
  SHORTCUT_MAP_SIZE = 256 << 10,
  PAGE = 1000, -- items
  PAGE_SIZE = 4 << 20,
  BUCKETS = 10000,
}
