-- What must hold at the end of a run, once the link has been good for a while:
--
-- * Each reading that `push` accepted is stored once, or is set aside once. One that the server refuses is never
--   stored. Unless an end was restored, each policy's readings are stored in the order of their pushes.
-- * No command ran twice. One that is done ran, and has its own result. One fails only if the device stopped.
-- * Each command has ended, and the outbox is empty.
--
-- These are all of the exemptions. Each is granted at the event, to the very readings or commands that it touches.
--
-- A reading may be absent if:
--   A1. only a lost timeline held it: it was waiting or set aside when the device went back to a backup or a
--       snapshot that lacks it, and the server did not have it. A refused one also if the copy has it still waiting;
--   A2. it was pushed after the copy that a power cut left, with the durability "normal", and the server did not
--       have it. That copy is from after the last sync, and less than `sync_within` old;
--   A3. the server went back to a backup that lacks it, and the device had let it go;
--   A4. it equals, time and all, a reading of the timeline that a snapshot with no clock jump undid;
--   A5. it was pushed after such a snapshot, in the run that this forked, and was still waiting when the device started
--       again, while the server had the other timeline's mark at or past its number. The device takes that
--       for its own, as it must after a power cut.
-- A reading may be stored twice if:
--   T1. it was waiting in a snapshot that was resumed;
--   T2. it was waiting in the backup or snapshot that the device went back to, and 16 later marks have made the
--       server forget the one that tells of it;
--   T3. it was waiting in such a copy, and a snapshot has resumed its run, so that the mark may be the other
--       timeline's;
--   T4. it was waiting in such a copy, and `on_message` had taken it from a batch that was never finished;
--   T5. the server has `on_message`, and it was in the open batch at a power cut, which may lose that batch's id.
-- A command may:
--   C1. run again, if it ran after the backup or snapshot that the device went back to, and the server could still
--       send it;
--   C2. end only by expiring, if it was open when the device went back, or in the backup that the server went back to;
--   C3. be unknown to the server, if it was sent after the backup that the server went back to;
--   C4. expire, if the server's clock jumped to about the end of its time while it was open;
--   C5. end only by expiring, if its Response is lost as a reading is by A5.
-- Nothing is on its way during a restore, and no device goes back to before the key that it was provisioned with.
-- A call of `push` or `send` that failed, or whose caller died in it, promises nothing but "at most once".

local Oracle = {}
Oracle.__index = Oracle

--- The number that all identical readings share. Each other reading has its own.
Oracle.SAME = 0

function Oracle.new()
  return setmetatable({ readings = {}, commands = {}, forks = {}, resumed = {}, passed = {} }, Oracle)
end

--- `least` and `most` bound how many times it is there in the end.
function Oracle:reading(n)
  self.readings[n] = self.readings[n] or { least = 0, most = 0 }
  return self.readings[n]
end

function Oracle:may_lack(n, count)
  self.readings[n].least = self.readings[n].least - count
end

function Oracle:may_repeat(n)
  self.readings[n].most = self.readings[n].most + 1
end

function Oracle:new_command()
  local command = { n = #self.commands + 1, runs = 0, most_runs = 1 }
  self.commands[command.n] = command
  return command
end

--- How many times each number is among the values of a table.
function Oracle.tally(numbers)
  local counts = setmetatable({}, { __index = function() return 0 end })
  for _, n in pairs(numbers) do counts[n] = counts[n] + 1 end
  return counts
end

local function expect(holds, format, ...)
  if not holds then error(format:format(...), 0) end
end

function Oracle:check_order(stored)
  local latest = {}
  for _, n in ipairs(stored) do
    local policy = self.readings[n].policy
    if n ~= Oracle.SAME then
      expect(n > (latest[policy] or 0), "reading %d is stored after %s", n, latest[policy])
      latest[policy] = n
    end
  end
end

function Oracle:check_readings(stored, set_aside)
  local at_server, aside = Oracle.tally(stored), Oracle.tally(set_aside)
  for n in pairs(at_server) do expect(self.readings[n], "reading %s was never pushed", n) end
  for n = Oracle.SAME, #self.readings do
    local reading, count = self:reading(n), at_server[n] + aside[n]
    expect(count >= reading.least, "reading %d is lost: it is there %d times, not %d", n, count, reading.least)
    expect(count <= reading.most, "reading %d is repeated: stored %d times, set aside %d", n, at_server[n], aside[n])
    expect(reading.is_bad or aside[n] == 0, "reading %d is set aside, and the server would take it", n)
    expect(not reading.is_bad or at_server[n] == 0, "reading %d is stored, and should be refused", n)
  end
  if not self.was_restored then self:check_order(stored) end
end

--- `outcomes` has each command's `state` and `text` at the server, by its number.
function Oracle:check_commands(outcomes)
  for n, command in ipairs(self.commands) do
    local outcome = outcomes[n] or {}
    local state = outcome.state
    expect(command.runs <= command.most_runs, "command %d ran %d times", n, command.runs)
    if state == "done" then
      expect(command.runs > 0, "command %d is done, and never ran", n)
      expect(outcome.text == "ran " .. n, "command %d has a stranger's result: %s", n, outcome.text)
    elseif state == "failed" then
      expect(command.may_fail and outcome.text:find "restart", "command %d failed: %s", n, outcome.text)
      expect(command.runs > 0 or command.may_not_run, "command %d failed, and never ran", n)
    elseif state then
      expect(state == "expired" and command.may_expire, "command %d is left %s", n, state)
    else
      expect(not command.is_promised, "command %d is unknown to the server", n)
    end
  end
end

return Oracle
