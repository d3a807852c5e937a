-- Finds out whether a mount leads back to itself, and cuts the loop there.
--
-- A path gets shorter at each mount, so only a read of a whole tree can go round for ever. One that comes
-- back finds the mount still reading. That may also be a second reader, so the mount sends a probe, which
-- each exposed tree passes on through its own mounts. If the probe comes back, the mount is cut for the
-- program that brought it. Branches that this program reads leave the mount out, and those that it
-- watches leave out the part of the mount that is its own tree.
--
-- A program that does not know the probe hides what lies behind it. The mount then lets reads through
-- in rounds, and takes many rounds with no answer for a loop. Any number of reads at once is one round.

local Future = require "m2m.loop.future"
local clock = require "m2m.loop.clock"
local log = require "m2m.base.log"
local paths = require "m2m.tree.path"
local packet = require "m2m.mmp.wire.packet"
local random = require "m2m.loop.random"
local spawn = require "m2m.loop.spawn"

---@class m2m.LoopCut
---@field echo string the path at which the reader's own tree shows, or else that of the mount
---@field recheck_at number from then on a read may try the mount again

---@class m2m.LoopGuard
---@field private path string of the mount
---@field private remote m2m.RemoteTree
---@field private hop string stands for the mount in a probe: a random word, a space and its path
---@field private cuts table<string, m2m.LoopCut> by reader
---@field private cut_count integer
---@field private rounds integer since the last answer
---@field private round? m2m.Future gives whether reads are going round
---@field private answered m2m.Future
local LoopGuard = {}
LoopGuard.__index = LoopGuard

local MAX_ROUNDS, ROUND_TIME, TIME_TO_ANSWER = 16, 0.01, 0.5
local TIME_TO_PROBE = 1
local RECHECK_AFTER = 10
local MAX_CUTS = 64

---@param reader m2m.MmpIdentity
---@return string
local function key_of(reader)
  return table.concat({ reader.priority, reader.host, reader.name }, "\xfe")
end

---@param path string
---@param remote m2m.RemoteTree
---@return m2m.LoopGuard
function LoopGuard.new(path, remote)
  return setmetatable({
    path = path, remote = remote, hop = ("%x %s"):format(random.below(1 << 30), path),
    cuts = {}, cut_count = 0, rounds = 0, answered = Future.new(),
  }, LoopGuard)
end

---A cut holds for watches until a read has shown that the loop is gone.
---@param reader m2m.MmpIdentity
---@param path string of a value that has changed
---@return m2m.LoopCut? cut that keeps the change from the reader
function LoopGuard:find_cut(reader, path)
  local cut = self.cut_count > 0 and self.cuts[key_of(reader)]
  return cut and paths.below(cut.echo, path) and cut or nil
end

---@private
---@param reader m2m.MmpIdentity
---@return boolean
function LoopGuard:refuses(reader)
  local cut = self.cuts[key_of(reader)]
  return cut ~= nil and clock.now() < cut.recheck_at
end

---@private
---@param key string
function LoopGuard:restore(key)
  if self.cuts[key] then self.cuts[key], self.cut_count = nil, self.cut_count - 1 end
end

---@private
---@param reader m2m.MmpIdentity
---@param echo string
function LoopGuard:cut(reader, echo)
  local key = key_of(reader)
  if not self.cuts[key] then
    if self.cut_count == MAX_CUTS then self:restore(next(self.cuts) or key) end
    self.cut_count = self.cut_count + 1
    log.limited("mmp: a loop of mounts leads from '%s' back here through %s@%s, and is cut",
      self.path, reader.name, reader.host)
  end
  self.cuts[key] = { echo = echo, recheck_at = clock.now() + RECHECK_AFTER }
end

---Passes a probe on, unless it has been here before. May wait.
---@param hops string[] the mounts that it has come through, the latest first
---@param sender? m2m.MmpIdentity nil for a probe that starts here
---@return boolean is_hidden whether it could not go all the way
function LoopGuard:probe(hops, sender)
  if sender and self:refuses(sender) then return false end
  for i, hop in ipairs(hops) do
    if sender and hop == self.hop then
      local echo = self.path
      for later = i - 1, 2, -1 do echo = paths.join(echo, hops[later]:match " (.*)" or "") end
      self:cut(sender, echo)
      return false
    end
  end
  if #hops == packet.MAX_HOPS then return true end
  local _, _, code = self.remote:ask(packet.PROBE, self.hop, table.unpack(hops))
  return code == "not_found" or code == "too_large"
end

---May wait.
---@private
---@return boolean is_looping as far as can be guessed; a probe that comes back makes its own cut
function LoopGuard:run_round()
  local probing <close> = spawn(self.probe, self, {})
  if not probing:join(TIME_TO_PROBE) then return false end
  self.rounds = self.rounds + 1
  self.answered:wait(self.rounds < MAX_ROUNDS and ROUND_TIME or TIME_TO_ANSWER)
  if self.rounds < MAX_ROUNDS then return false end
  self.rounds = 0
  return true
end

---May wait.
---@private
---@return boolean is_looping
function LoopGuard:join_round()
  local round = self.round or Future.new()
  if not self.round then
    self.round = round
    spawn(function()
      local is_looping = self:run_round()
      self.round = nil
      round:resolve(is_looping)
    end)
  end
  return round:wait()
end

---Tells it that a read of the whole mount has ended.
function LoopGuard:note_answer()
  if self.rounds == 0 then return end
  local answered = self.answered
  self.rounds, self.answered = 0, Future.new()
  answered:resolve(true)
end

---Reads the mount as part of a branch that a program on the bus asked for. May wait.
---@param reader m2m.MmpIdentity
---@param read fun(): string[][], string?, string?
---@return string[][] messages none if the mount is cut for that reader
---@return string? problem
---@return string? code
function LoopGuard:read(reader, read)
  if self:refuses(reader) then return {} end
  if self.remote:is_reading "" and self:join_round() then self:cut(reader, self.path) end
  if self:refuses(reader) then return {} end
  local messages, problem, code = read()
  if self:refuses(reader) then return {} end
  if not problem then self:restore(key_of(reader)) end
  return messages, problem, code
end

return LoopGuard
