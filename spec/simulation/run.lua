-- Plays many seeds of the simulation, for `make simulate`.
--
--   M2M_SEEDS=10000        how many, from M2M_SEED or 1
--   M2M_SEED=17            alone: that one, with all that is sent
--   M2M_WITHOUT="kills"    kinds of event to leave out, as events.lua names them

local World = require "spec.simulation.world"
local fake = require "m2m.test.clock"

local first = math.tointeger(tonumber(os.getenv "M2M_SEED" or ""))
local count = math.tointeger(tonumber(os.getenv "M2M_SEEDS" or "")) or first and 1 or 10000
local options, kinds = { without = {} }, {}

for _, event in ipairs(require "spec.simulation.events") do kinds[event.kind or ""] = true end
for kind in (os.getenv "M2M_WITHOUT" or ""):gmatch "[^%s,]+" do
  options.without[kind] = assert(kinds[kind], "M2M_WITHOUT: there is no kind of event called " .. kind)
end

local function printable(bytes)
  return ("%d bytes: %s"):format(#bytes, bytes:gsub("xxx+", "x"):gsub("[^ -~]+", "."):sub(1, 160))
end

if count == 1 then options.trace = printable end
io.stdout:setvbuf "line"
local began, failures = fake.real_now(), 0
for seed = first or 1, (first or 1) + count - 1 do
  local run = World.run(seed, options)
  if count == 1 or run.problem and failures == 0 then print(run.story, "\n\nThe log:\n" .. run.logged) end
  if run.problem then
    failures = failures + 1
    print(run.problem)
  end
end
print(("%d runs, %d failed, %.0f ms a run"):format(count, failures, (fake.real_now() - began) * 1000 / count))
os.exit(failures == 0)
