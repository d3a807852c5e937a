---@meta m2m.test

---Runs a script in a simulation, on a clock and a network of its own.
---@class m2m.test
local test = {}

---The options of `load`.
---@class m2m.test.LoadOptions
---@field time? number When it begins, in seconds since 1970; by default, at the start of 2026.
---@field args? string[] The script's arguments.
---@field modules? table<string, any> What the script's `require` returns for these names.
---@field time_limit? number Real seconds for which the script may run without waiting; 5 by default.
---@field setup? fun(simulation: m2m.test.Simulation) Runs before the script starts.

---Runs a script or an application's folder until it must wait for time to pass. It raises if that does.
---@param script string
---@param options? m2m.test.LoadOptions
---@return m2m.test.Simulation
function test.load(script, options) end

---Each method raises an error that the script has while it runs.
---@class m2m.test.Simulation
---@field tree m2m.Tree The script's first tree, also after a restart.
local Simulation = {}

---Lets time pass. Each timer fires at its own time, in order.
---@param seconds number
function Simulation:advance(seconds) end

---Returns the simulated `os.time()`.
---@return integer
function Simulation:time() end

---Returns the bodies that the uplinks have stored for that path, oldest first, delivered or not.
---@param path? string
---@return table[]
function Simulation:records(path) end

---Returns the bodies that the server has for that path, in the order of their arrival.
---@param path? string
---@return table[]
function Simulation:delivered(path) end

---Sends a write or a command as an authenticated operator. A result that is not a string comes as JSON.
---@param path string
---@param body? any A table, or one value.
---@return string|true|nil result
---@return string? message
---@return "refused"|"queued"|"timeout"|nil code
function Simulation:command(path, body) end

---Takes the server away, or brings it back.
---@param online boolean
function Simulation:set_online(online) end

---Stops the script and loads it anew. Persisted leaves, outboxes and stand-ins stay.
---@param seconds? number For how long the script is down.
function Simulation:restart(seconds) end

---Returns the script's log. Each line starts with its level.
---@return string
function Simulation:log() end

---Stops the script.
function Simulation:close() end

---A Modbus device, by its map.
---@class m2m.test.ModbusOptions
---@field map string|table The path of a CSV file, or entries by name.
---@field device? integer The unit id, 1 by default.
---@field values? table<string, boolean|number|string> The first values by name. The rest are 0.
---@field order? "abcd"|"cdab"|"badc"|"dcba" For entries that have none.
---@field numbering? "wire"|"one"|"modicon" How the map counts addresses.
---@field strict? boolean A row that cannot be used is an error.

---Puts a Modbus device at an address.
---@param address string
---@param options m2m.test.ModbusOptions
---@return m2m.test.Device
function Simulation:modbus(address, options) end

---Puts the far end of a socket or a serial line at an address.
---@param address string
---@param answer? fun(bytes: string): string? Gets each write of the script, and may return an answer.
---@return m2m.test.Stream
function Simulation:stream(address, answer) end

---Connects to a server of the script's.
---@param address string
---@return m2m.test.Stream?
---@return string? message
---@return string? code
function Simulation:connect(address) end

---What a program does.
---@class m2m.test.Outcome
---@field status? integer 0 by default.
---@field stdout? string Its standard output.
---@field stderr? string Its standard error.
---@field delay? number Seconds until it ends. With `math.huge` it runs until it is killed.

---Gives the script a program to run.
---@param program string Its path, or the last part of that.
---@param outcome? m2m.test.Outcome|fun(argv: string[], input: string): m2m.test.Outcome?
---@return m2m.test.Program
function Simulation:process(program, outcome) end

---What an HTTP server answers.
---@class m2m.test.Response
---@field status? integer 200 by default.
---@field headers? table<string, string> By name.
---@field body? string Empty by default.
---@field delay? number Seconds until it comes.

---A request that the script has made.
---@alias m2m.test.Request {method: string, url: string, headers: table<string, string>, body: string}

---Answers the requests whose URL starts with this one. If a function returns nothing, the request is refused.
---@param url string
---@param response? m2m.test.Response|fun(request: m2m.test.Request): m2m.test.Response?
---@return m2m.test.Site
function Simulation:http(url, response) end

---A stand-in for a Modbus device.
---@class m2m.test.Device
local Device = {}

---Returns a value by its name in the map.
---@param name string
---@return any
function Device:get(name) end

---Changes a value. A mirror sees it at its next poll.
---@param name string
---@param value boolean|number|string
function Device:set(name, value) end

---Refuses the requests that cover a value, with these exceptions. An empty table ends that.
---@param name string
---@param exceptions {read: integer?, write: integer?}
function Device:set_exceptions(name, exceptions) end

---Switches the device off or on.
---@param online boolean
function Device:set_online(online) end

---The far end of a socket or a serial line.
---@class m2m.test.Stream
local Stream = {}

---Sends bytes to the script. They wait if it has not connected yet.
---@param bytes string
function Stream:write(bytes) end

---Returns all that the script has written since the last call.
---@return string
function Stream:read() end

---Returns whether the script has it open.
---@return boolean
function Stream:is_connected() end

---`false` ends the connection or unplugs the line, until `true`.
---@param online boolean
function Stream:set_online(online) end

---A stand-in for a program.
---@class m2m.test.Program
---@field runs {argv: string[], input: string}[] Each time that the script has started it.
local Program = {}

---Adds to the standard output of each run that has not ended.
---@param bytes string
function Program:write(bytes) end

---A stand-in for an HTTP server.
---@class m2m.test.Site
---@field requests m2m.test.Request[] Those that it has had.

return test
