-- Reads lines from the terminal while the loop turns: with GNU Readline, or else as plain lines.

local History = require "m2m.cli.prompt.history"
local posix = require "m2m.sys.posix"
local resources = require "m2m.loop.resources"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"

---@class m2m.Editor
---@field done? boolean whether the line has ended
---@field line? string nil at the end of the input
---@field touched? boolean whether any of the line has been typed, as far as we can tell
---@field private tty integer a descriptor of our own, since polling makes it non-blocking
---@field private poll userdata
---@field private readline? table
---@field private history? m2m.History
---@field private prompt? string nil unless a line is being read
---@field private hidden? boolean
---@field private typed string
---@field private usual_modes string
---@field private editing_modes? string
local Editor = {}
Editor.__index = Editor

local ERASE_LINE, END_BRACKETED_PASTE = "\r\27[K", "\27[?2004l"
local MAX_PLAIN_LINE = 4096

---@private
function Editor:load_readline()
  local found, readline = pcall(require, "readline")
  if not found then
    return terminal.complain "for line editing and history, install the package lua-readline"
  end
  self.readline, self.history = readline, History.open()
  readline.set_options { histfile = "", completion = false }
  for _, line in ipairs(self.history.lines) do readline.add_history(line) end
  -- After Ctrl-Z, the user's shell leaves the terminal in its own modes.
  resources.handle(uv.new_signal()):start("sigcont", function()
    if self.prompt then posix.terminal_modes(self.tty, self.editing_modes) end
  end)
end

---@return m2m.Editor? editor nil if this process has no terminal
function Editor.open()
  local tty = uv.fs_open("/dev/tty", "r+", 0)
  if not tty then return nil end
  local self = setmetatable({
    tty = tty, poll = resources.handle(uv.new_poll(tty)), usual_modes = posix.terminal_modes(tty),
  }, Editor)
  self:load_readline()
  return resources.add(self)
end

---@private
---@param line? string
function Editor:finish(line)
  self.poll:stop()
  self.done, self.line, self.prompt = true, line, nil
  if not self.readline then return line or uv.fs_write(self.tty, "\n") end
  self.readline.handler_remove()
  if line and self.history:add(line) then self.readline.add_history(line) end
end

---@private
function Editor:read_plain()
  local bytes, _, name = uv.fs_read(self.tty, MAX_PLAIN_LINE)
  if name == "EAGAIN" then return end
  if not bytes or bytes == "" then return self:finish(nil) end
  self.typed = self.typed .. bytes
  if bytes:sub(-1) == "\n" then self:finish(self.typed:sub(1, -2)) end
end

---@param prompt string
function Editor:begin(prompt)
  self.prompt, self.typed = prompt, ""
  self.done, self.line, self.touched, self.hidden = false, nil, false, false
  if self.readline then
    self.readline.handler_install(prompt, function(line) self:finish(line) end)
    self.editing_modes = posix.terminal_modes(self.tty)
  else
    uv.fs_write(self.tty, prompt)
  end
  self.poll:start("r", function(problem)
    self.touched = true
    if problem then return self:close() end
    if self.readline then self.readline.read_char() else self:read_plain() end
  end)
end

---Forgets what has been typed, and begins again. In the middle of a line, lua-readline's
---`handler_remove` would use a stream that it has just closed, so neither this nor `close` calls it.
---@param prompt string
function Editor:discard(prompt)
  if not self.prompt then return end
  if self.readline and self.readline.sigcleanup then self.readline.sigcleanup() end
  self:begin(prompt)
end

---Makes way for output.
function Editor:hide_prompt()
  if not self.prompt or self.hidden then return end
  self.hidden = true
  uv.fs_write(self.tty, self.readline and ERASE_LINE or "\n")
end

function Editor:restore_prompt()
  if self.hidden then uv.fs_write(self.tty, self.prompt) end
  self.hidden = false
end

function Editor:close()
  if not resources.remove(self) then return end
  resources.close_handle(self.poll)
  self:hide_prompt()
  if self.prompt and self.readline then uv.fs_write(self.tty, END_BRACKETED_PASTE) end
  posix.terminal_modes(self.tty, self.usual_modes)
  uv.fs_close(self.tty)
  self.done, self.prompt = true, nil
end

return Editor
