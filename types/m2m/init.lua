---@meta m2m
-- Definitions of the module m2m, for editors: trees, tasks, timers and the log.

---The runtime. Times are in seconds. Misuse raises; any other failure returns `nil, message, code`.
---@class m2m
---@field version string The version of m2m, such as `"0.2.0"`.
---@field null m2m.Null Null, where nil cannot stand. The same as `bysant.null`.
---@field log m2m.Log Writes to standard error.
local m2m = {}

---The type of `m2m.null`.
---@class m2m.Null

---What a variable can hold.
---@alias m2m.Value boolean|number|string

---A variable's type.
---@alias m2m.TypeName "bool"|"i8"|"u8"|"i16"|"u16"|"i32"|"u32"|"i64"|"f32"|"f64"|"string"

---`udp://host:port`, `tcp://host:port`, `unix:///path`, `serial:///path?baud=9600` or
---`sms:///path?to=NUMBER`. A missing scheme or port is the protocol's own, and a missing host is loopback.
---
---`serial://` takes `baud`, `bits`, `parity`, `stop` and `flow`, and for RS-485 `rs485`, `rts`,
---`rts_before_ms` and `rts_after_ms`. `sms://` adds `to`, `format` and `pin`.
---@alias m2m.Address string

---Who asked. It is a handler's last argument, which is nil when the script itself asked.
---@class m2m.Caller
---@field protocol "marathon"|"m3da"|"mmp"|"modbus" The protocol that brought the request.
---@field peer string Where the request came from.
---@field authenticated boolean Whether the request was signed.
---@field sender? m2m.mmp.Identity Over MMP, the client that sent the message. It can be used as a target.

---A variable of a tree. A handler may wait, and refuses by returning nil or false, and then a message.
---@class m2m.Variable
---@field type? m2m.TypeName Without it, the type follows `value`: `20` makes an `i64`, and `20.0` an `f64`.
---@field value? m2m.Value The first value.
---@field get? fun(caller?: m2m.Caller): ... Returns the value at each read.
---@field set? fun(value: any, caller?: m2m.Caller): ... Runs at each write, after the checks.
---@field writable? boolean|"authenticated" Whether peers may write it. They may run a command unless false.
---@field persist? boolean Whether the value outlasts the agent.
---@field stale_after? number With no write for this long, reads fail with `stale`.
---@field min? number The least that may be written.
---@field max? number The most that may be written.
---@field unit? string The unit, for people.
---@field doc? string A description, for people.

---A variable or a command.
---@class m2m.Leaf: m2m.Variable
---@field command? fun(args: table, caller?: m2m.Caller): ... Makes the leaf a command.

---What a mount tells of one leaf.
---@class m2m.Description
---@field type? m2m.TypeName A write is checked against it.
---@field access? "r"|"rw"|"call" With `r`, a write is refused.
---@field unit? string The unit, for people.

---Gets a value that has changed, its path, and who wrote it.
---@alias m2m.OnChange fun(value: any, path: string, caller?: m2m.Caller): ...

---Tells the tree that a value of a mount has changed.
---@alias m2m.Notify fun(path: string, value: any, caller?: m2m.Caller)

---The functions behind a mount. Each takes the path below the mount first.
---@class m2m.MountHandler
---@field get fun(path: string, caller?: m2m.Caller): ... Returns a value, nested tables, or nil for none.
---@field list? fun(path: string, caller?: m2m.Caller): ... Returns the keys just below the path.
---@field set? fun(path: string, value: any, caller?: m2m.Caller): ... Writes a value.
---@field call? fun(path: string, args: table, caller?: m2m.Caller): ... Runs a command.
---@field describe? fun(path: string): m2m.Description? Describes a leaf. It must not wait.
---@field watch? fun(path: string, notify: m2m.Notify): function? Returns a function that stops `notify`.
---@field writable? boolean|"authenticated" Which peers may use `set` and `call`; all by default.

---When a watcher's function is called.
---@class m2m.WatchOptions
---@field above? number|string Raises an alarm, by calling `fn`, when the value is over this number or leaf.
---@field below? number|string Raises an alarm, by calling `fn`, when the value is under this number or leaf.
---@field clear? number|string Ends the alarm when the value is back at this number or leaf.
---@field state? string A boolean leaf that holds whether the alarm is raised. The watch starts from it.
---@field hysteresis? number How far back inside the value must come to end an alarm; 0 by default.
---@field hold? number Seconds that the value must stay beyond the threshold first.
---@field on_clear? m2m.OnChange Called when a raised alarm ends.
---@field on_stale? m2m.OnChange Called, with nil for the value, when a leaf goes stale.
---@field debounce? number Seconds of quiet before a call.
---@field period? number Also reads the path this often, as a leaf with a `get` handler needs.

---What `tree:watch` returns.
---@class m2m.Watcher
local Watcher = {}

---Ends the watch.
function Watcher:cancel() end

---The same as `cancel`.
function Watcher:close() end

---A device's variables and commands, by path. A path has dots between its levels, and `""` is the root.
---@class m2m.Tree
local Tree = {}

---Returns a value. For a branch it returns nested tables, without the leaves that cannot be read.
---@param path string
---@param caller? m2m.Caller lets a handler pass its own caller on
---@return any value
---@return string? message
---@return string? code `not_found`, `not_a_variable`, `no_value`, `stale`, `refused` or `failed`
function Tree:get(path, caller) end

---Checks the value, runs the leaf's `set`, stores the value and tells the watchers.
---@param path string
---@param value any
---@param caller? m2m.Caller lets a handler pass its own caller on
---@return true? done
---@return string? message
---@return string? code such as `not_found`, `read_only`, `type`, `range`, `refused` or `disk_full`
function Tree:set(path, value, caller) end

---Runs a command.
---@param path string
---@param args? table
---@param caller? m2m.Caller lets a handler pass its own caller on
---@return any result true if the command returned none
---@return string? message
---@return string? code such as `not_found`, `not_a_command`, `refused` or `failed`
function Tree:call(path, args, caller) end

---Runs `fn` as a task at each change at or below the path, in order. The path need not exist yet.
---@param path string
---@param fn m2m.OnChange
---@param options? m2m.WatchOptions
---@return m2m.Watcher
function Tree:watch(path, fn, options) end

---Runs `fn` before each write at or below the path. It refuses by returning nil or false, and a message.
---@param path string
---@param fn fun(values: any, caller?: m2m.Caller): ... gets the branch as it would be after the write
---@return true
function Tree:validate(path, fn) end

---Adds a leaf.
---@param path string
---@param leaf m2m.Leaf|m2m.Value
---@return true
function Tree:define(path, leaf) end

---Adds a branch whose leaves are not known in advance.
---@param path string
---@param handler m2m.MountHandler
---@return true
function Tree:mount(path, handler) end

---The options of `m2m.tree`.
---@class m2m.TreeOptions
---@field allow_unauthenticated_sys? boolean Lets peers that are not authenticated use the commands in `@sys`.

---Makes a tree, which also has the branch `@sys`.
---@param leaves? table<string, m2m.Leaf|m2m.Value> by path
---@param options? m2m.TreeOptions
---@return m2m.Tree
function m2m.tree(leaves, options) end

---A function that runs beside others, and may wait.
---@class m2m.Task
local Task = {}

---Waits for the task to end. Its codes are `failed`, `cancelled` and `timeout`.
---@param timeout? number
---@return any ... the function's results, or true if it had none; or nil, a message and a code
function Task:join(timeout) end

---Ends the task where it waits, or next waits, and closes its `<close>` variables.
function Task:cancel() end

---The same as `cancel`.
function Task:close() end

---Starts a task, which runs until it first waits.
---@param fn function
---@param ... any the arguments of `fn`
---@return m2m.Task
function m2m.spawn(fn, ...) end

---Waits. Inside a task it yields, and outside one it runs the loop.
---@param seconds number
function m2m.sleep(seconds) end

---What `after`, `every` and `cron` return. It keeps the loop running.
---@class m2m.Timer
local Timer = {}

---Stops the timer.
function Timer:cancel() end

---The same as `cancel`.
function Timer:close() end

---Runs `fn` as a task, once and never early.
---@param seconds number
---@param fn function
---@return m2m.Timer
function m2m.after(seconds, fn) end

---Runs `fn` as a task at each period, without drift. A beat that finds `fn` still waiting is skipped.
---@param seconds number
---@param fn function
---@return m2m.Timer
function m2m.every(seconds, fn) end

---The options of `m2m.cron`.
---@class m2m.CronOptions
---@field catch_up? boolean Runs once at the start if a run fell while the agent was down.

---Runs `fn` as a task at the local times of a cron line.
---@param line string such as `"17 3 * * *"` or `"@daily"`
---@param fn function
---@param options? m2m.CronOptions
---@return m2m.Timer
function m2m.cron(line, fn, options) end

---How `m2m.queue` makes a queue.
---@class m2m.QueueOptions
---@field limit? integer The most values that it holds; 65,536 by default.

---Values that wait for a task to take them, oldest first.
---@class m2m.Queue
local Queue = {}

---Adds a value. It never waits, and is safe in a luv callback. Codes: `full`, `closed`.
---@param value any not nil
---@return true?
---@return string? message
---@return string? code
function Queue:put(value) end

---Waits for a value. Codes: `timeout`, `closed`.
---@param timeout? number
---@return any value
---@return string? message
---@return string? code
function Queue:take(timeout) end

---Refuses further values. Those that it holds can still be taken.
function Queue:close() end

---Makes a queue.
---@param options? m2m.QueueOptions
---@return m2m.Queue
function m2m.queue(options) end

---A lock that is held. Keep it in a `<close>` variable.
---@class m2m.Hold
local Hold = {}

---Passes the lock to the next task.
function Hold:close() end

---Lets one task at a time do something that waits.
---@class m2m.Lock
local Lock = {}

---Waits for the lock. Tasks get it in the order that they asked. Code: `timeout`.
---@param timeout? number
---@return m2m.Hold?
---@return string? message
---@return string? code
function Lock:hold(timeout) end

---Makes a lock.
---@return m2m.Lock
function m2m.lock() end

---Runs the loop until nothing is left, or `stop` is called. Under `m2m run` or a C host it returns at once.
function m2m.run() end

---Ends the current `run`, or else the next one.
function m2m.stop() end

---Adds a check that an update must pass to be confirmed. `@sys.healthy` shows whether all pass.
---@param fn fun(): any, string? returns true, or else false and a reason
function m2m.health(fn) end

---Returns the absolute path of a file in the application's folder. A single script gets `path` back.
---@param path string
---@return string
function m2m.locate(path) end

---Reads the monotonic clock.
---@return number seconds
function m2m.now() end

---Each function writes one line to standard error. `$M2M_LOG` names the lowest level that is written.
---@class m2m.Log
local Log = {}

---Logs a detail, which is not written by default.
---@param format any as for `string.format`, or a lone value
---@param ... any
function Log.debug(format, ...) end

---Logs an ordinary event.
---@param format any as for `string.format`, or a lone value
---@param ... any
function Log.info(format, ...) end

---Logs a warning.
---@param format any as for `string.format`, or a lone value
---@param ... any
function Log.warn(format, ...) end

---Logs an error.
---@param format any as for `string.format`, or a lone value
---@param ... any
function Log.error(format, ...) end

return m2m
