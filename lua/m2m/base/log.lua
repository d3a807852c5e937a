-- The log: one entry a line on standard error, at the level that $M2M_LOG names or above. The latest
-- entries are also kept, by a store if there is one and otherwise in memory.

local clock = require "m2m.loop.clock"
local text = require "m2m.base.text"

local log = {}

---@alias m2m.LogLevel "debug"|"info"|"warn"|"error"

local RANKS = { debug = 1, info = 2, warn = 3, error = 4, off = 5 }
local BURST, WINDOW = 10, 10
local RECENT_ERRORS, ERROR_SIZE = 10, 900
local KEPT_SIZE, MAX_UNSTORED = 4096, 16 << 10

local threshold = RANKS.info

---Errors, whatever the level: how many there have been, and the latest, newest first.
---@type {count: integer, recent: string[]}
log.errors = { count = 0, recent = {} }

---Hears of each error in a task or a handler.
---@type fun(report: string)?
log.on_failure = nil

---Takes an entry's text, to keep it. It must neither log nor wait.
---@type (fun(entry: string): boolean)?
log.store = nil

---The latest entries that no store has taken, oldest first.
---@type string[]
log.unstored = {}
local unstored_size = 0

---@return m2m.LogLevel|"off"
function log.level()
  for name, rank in pairs(RANKS) do
    if rank == threshold then return name end
  end
end

---@param name string
---@return true?
---@return string? message
function log.set_level(name)
  if not RANKS[name] then return nil, "the level must be debug, info, warn, error or off" end
  threshold = RANKS[name]
  return true
end

---@return string
local function stamp()
  return os.date "!%Y-%m-%dT%H:%M:%SZ" --[[@as string]]
end

---@param level m2m.LogLevel
---@param message string
---@return string entry with its time and its line end
function log.format(level, message)
  return ("%s %-5s %s\n"):format(stamp(), level:upper(), message)
end

---Where entries go.
---@param level m2m.LogLevel
---@param message string with no control character, but for the indented lines of a traceback
function log.sink(level, message)
  io.stderr:write(log.format(level, message))
end

local function drop_oldest()
  unstored_size = unstored_size - #table.remove(log.unstored, 1)
end

---Keeps an entry without showing it.
---@param level m2m.LogLevel
---@param message string as for the sink
function log.keep(level, message)
  local unstored, entry = log.unstored, log.format(level, text.shorten(message, KEPT_SIZE))
  unstored[#unstored + 1], unstored_size = entry, unstored_size + #entry
  while log.store and unstored[1] do
    local has_returned, is_stored = pcall(log.store, unstored[1])
    if not (has_returned and is_stored) then break end
    drop_oldest()
  end
  while unstored_size > MAX_UNSTORED do drop_oldest() end
end

---The sink comes second, since a pipe that nobody reads can hold it until the watchdog strikes.
---@param level m2m.LogLevel
---@param message string
local function emit(level, message)
  log.keep(level, message)
  log.sink(level, message)
end

---A wrong format must not turn the report of one fault into another.
---@param format any
---@param ... any
---@return string
local function render(format, ...)
  if select("#", ...) == 0 then return tostring(format) end
  local fits, message = pcall(string.format, format, ...)
  if fits then return message end
  local parts = table.pack(format, ...)
  for i = 1, parts.n do parts[i] = tostring(parts[i]) end
  return table.concat(parts, " ")
end

---@param level m2m.LogLevel
---@return fun(format: string, ...: any)
local function writer(level)
  return function(...)
    if RANKS[level] >= threshold then emit(level, text.printable(render(...))) end
  end
end

log.debug, log.info, log.warn = writer "debug", writer "info", writer "warn"

---@param message string as for the sink
local function write_error(message)
  local errors = log.errors
  errors.count, errors.recent[RECENT_ERRORS] = errors.count + 1, nil
  table.insert(errors.recent, 1, text.shorten(stamp() .. " " .. message, ERROR_SIZE))
  if RANKS.error >= threshold then emit("error", message) end
end

---@param format string
---@param ... any
function log.error(format, ...)
  write_error(text.printable(render(format, ...)))
end

---@type table<string, {since: number, count: integer}>
local windows = {}

---@param topic string one of a set that no peer can enlarge
---@return string? suffix for the entry; nil if the topic has had its share
local function admit(topic)
  local now, window = clock.now(), windows[topic]
  if window and now - window.since < WINDOW then
    window.count = window.count + 1
    return window.count <= BURST and "" or nil
  end
  windows[topic] = { since = now, count = 1 }
  local skipped = window and window.count - BURST or 0
  return skipped > 0 and (" (and %d more like it, not logged)"):format(skipped) or ""
end

---A warning that a peer can cause at will, and so has a limited rate.
---@param format string a constant
---@param ... any
function log.limited(format, ...)
  local suffix = admit(format)
  if suffix then log.warn("%s%s", render(format, ...), suffix) end
end

---@param headline string
---@param traceback string
---@return string message
local function with_traceback(headline, traceback)
  local lines = { text.printable(headline) }
  for line in traceback:gmatch "[^\n\t]+" do lines[#lines + 1] = text.printable(line) end
  return table.concat(lines, "\n    ")
end

---@param headline string
---@param traceback string
local function write_traceback(headline, traceback)
  write_error(with_traceback(headline, traceback))
end

---Keeps the error that ends the program, which the caller shows in its own way.
---@param report string the error, and perhaps its traceback
function log.keep_report(report)
  if RANKS.error >= threshold then log.keep("error", with_traceback(report:match "^([^\n]*)(.*)$")) end
end

---An error that was caught elsewhere.
---@param headline string
---@param report string the error, and perhaps its traceback
function log.report(headline, report)
  local message, traceback = report:match "^(.-)(\nstack traceback:.*)$"
  write_traceback(("%s: %s"):format(headline, message or report), traceback or "")
end

---An error in a task or a handler, at a limited rate.
---@param what string what failed
---@param message string
---@param traceback string
function log.failure(what, message, traceback)
  local headline, suffix = ("%s failed: %s"):format(what, message), admit(what)
  if suffix then write_traceback(headline .. suffix, traceback) end
  if not suffix then log.errors.count = log.errors.count + 1 end
  if log.on_failure then log.on_failure(headline .. "\n" .. traceback) end
end

local chosen = os.getenv "M2M_LOG" or ""
local is_set, problem = log.set_level(chosen:lower())
if not is_set and chosen ~= "" then log.warn("$M2M_LOG is '%s': %s", chosen, problem) end

return log
