-- The user's side of m2m shell: reads lines from a terminal or a pipe, and shows what they give.

local loop = require "m2m.loop"
local remote = require "m2m.cli.remote"
local resources = require "m2m.loop.resources"
local terminal = require "m2m.cli.terminal"
local uv = require "luv"

local prompt = {}

---@class m2m.Prompt
---@field private connection m2m.RemoteConnection
---@field private editor? m2m.Editor nil unless the input is a terminal
---@field private unfinished? {source: string, problem: string}
---@field private failed? boolean
---@field private asking? boolean
---@field private interrupted? boolean
local Prompt = {}
Prompt.__index = Prompt

-- After any other code, the connection is of no more use.
local SURVIVABLE = { failed = true, cancelled = true }

---@private
---@param message string
function Prompt:report(message)
  self.failed = true
  io.stderr:write(remote.printable(message), "\n")
end

---@private
---@param line string
---@return string? problem that ends the shell
function Prompt:enter(line)
  local source = self.unfinished and self.unfinished.source .. "\n" .. line or line
  self.asking, self.unfinished = true, nil
  local _, message, code = self.connection:ask("shell", { source = source })
  self.asking, self.interrupted = false, false
  if code == "unfinished" then
    self.unfinished = { source = source, problem = message }
  elseif SURVIVABLE[code] then
    self:report(code == "cancelled" and "interrupted" or message)
  else
    return message
  end
end

---@return integer status
function Prompt:follow_pipe()
  -- Gives Ctrl-C its default action back, which works even while a read blocks.
  local signal = resources.handle(uv.new_signal())
  signal:start("sigint", function() end)
  signal:stop()
  local line, problem = io.stdin:read "l"
  if line and line:sub(1, 4):find "\0" then problem = "the input looks like UTF-16; save it as UTF-8" end
  -- Here a line that starts with # alone asks for a length.
  line = line and line:gsub("^\xef\xbb\xbf", ""):gsub("^#![^\r]*", "")
  while line and not problem do
    problem = self:enter(line)
    if not problem then line, problem = io.stdin:read "l" end
  end
  if problem then return terminal.fail(problem) end
  if self.unfinished then self:report(self.unfinished.problem) end
  return self.failed and terminal.FAILURE or terminal.SUCCESS
end

---@private
function Prompt:on_ctrl_c()
  io.stderr:write "\n"
  if not self.asking then
    self.unfinished = nil
    self.editor:discard "> "
  elseif self.interrupted then
    self.connection:close() -- the agent is stuck, and the user must not be
  else
    self.interrupted = true
    self.connection:interrupt()
  end
end

---Output from timers and watchers is shown meanwhile, but never in the middle of a line.
---@private
---@return string? line
---@return string? problem
function Prompt:read_line()
  local editor = self.editor
  editor:begin(self.unfinished and ">> " or "> ")
  while not editor.done do
    local ending = not editor.touched and self.connection:poll()
    if ending then return nil, tostring(ending.message) end
    editor:restore_prompt()
    loop.turn(true)
  end
  return editor.line
end

---@return integer status
function Prompt:follow_terminal()
  resources.handle(uv.new_signal()):start("sigint", function() self:on_ctrl_c() end)
  terminal.complain("this is the agent in %s; Ctrl-D leaves it running", self.connection.directory)
  local line, problem
  repeat
    line, problem = self:read_line()
    if line then problem = self:enter(line) end
  until problem or not line
  self.editor:close()
  return problem and terminal.fail(problem) or terminal.SUCCESS
end

---@param output string
function Prompt:show(output)
  if self.interrupted then return end
  if self.editor then self.editor:hide_prompt() end
  terminal.say("%s", remote.printable(output))
end

---@param connection m2m.RemoteConnection
---@return integer status
function prompt.run(connection)
  loop.hosted = true -- Ctrl-C is ours
  local editor = uv.guess_handle(0) == "tty" and require("m2m.cli.prompt.editor").open() or nil
  local self = setmetatable({ connection = connection, editor = editor }, Prompt)
  function connection.on_output(output) self:show(output) end
  return editor and self:follow_terminal() or self:follow_pipe()
end

return prompt
