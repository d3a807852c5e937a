---@meta m2m.process
-- Definitions of the module m2m.process, for editors.

---Runs other programs, with no shell, while the loop goes on.
---@class m2m.process
local process = {}

---How `process.run` runs a program.
---@class m2m.process.RunOptions
---@field input? string Its standard input; empty by default.
---@field timeout? number After this it is killed; 60 s by default.
---@field max_output? integer Past this many bytes of output it is killed; 16 MiB by default.
---@field env? table<string, string|integer|false> Variables to add, or with false to remove.
---@field cwd? string The folder to run in.

---How a program has ended.
---@class m2m.process.Result
---@field status integer Its exit status, or 128 and the number of the signal that ended it.
---@field signal? integer The signal that ended it.
---@field stdout string Its standard output.
---@field stderr string Its standard error.

---Waits for a program to end, with any status. Codes: `not_found`, `permission`, `timeout`, `too_large`.
---@param argv (string|integer)[] the program, and then its arguments
---@param options? m2m.process.RunOptions
---@return m2m.process.Result?
---@return string? message
---@return string? code
---@return {stdout: string, stderr: string}? output so far, after a timeout
function process.run(argv, options) end

---A program that has been started.
---@class m2m.process.Process
---@field pid integer Its process id.
---@field stdin m2m.net.Stream Its standard input. Close it to end that.
---@field stdout m2m.net.Stream Its standard output.
---@field stderr m2m.net.Stream Its standard error. Until the first read, only the last 64 KiB are kept.
local Process = {}

---Waits for it to end. Code: `timeout`, which leaves it running.
---@param timeout? number
---@return integer? status as in a result
---@return integer|string|nil signal that ended it, or else a message
---@return string? code
function Process:wait(timeout) end

---Sends a signal to it, and to what it has started.
---@param signal? "TERM"|"KILL"|"INT"|"HUP"|"QUIT"|"USR1"|"USR2"|"STOP"|"CONT"|integer `"TERM"` by default
---@return boolean was_running
function Process:kill(signal) end

---Closes its streams, and ends it and what it has started: with SIGTERM, and 1 s later with SIGKILL.
function Process:close() end

---How `process.start` starts a program.
---@class m2m.process.StartOptions
---@field env? table<string, string|integer|false> Variables to add, or with false to remove.
---@field cwd? string The folder to run in.
---@field max_line? integer The longest line; 65,536 bytes by default.

---Starts a program. Codes: `not_found`, `permission`, `limit`.
---@param argv (string|integer)[] the program, and then its arguments
---@param options? m2m.process.StartOptions
---@return m2m.process.Process?
---@return string? message
---@return string? code
function process.start(argv, options) end

return process
