-- Runs each test file whose path holds one of the arguments, or all of them: *_test.lua with
-- luaunit and *_spec.lua with busted. Each has a process of its own, and reports in TAP.

local AT_ONCE, TIME_LIMIT = 2, 180

local function find_files()
  local files = {}
  local listing <close> = assert(io.popen "find spec -name '*_test.lua' -o -name '*_spec.lua' | sort")
  for path in listing:lines() do
    local wanted = not arg[1]
    for _, part in ipairs(arg) do wanted = wanted or path:find(part, 1, true) end
    if wanted then files[#files + 1] = path end
  end
  return files
end

local function start(path)
  local runner = path:find "_test%.lua$" and "" or "spec/support/busted.lua --no-auto-insulate"
  return assert(io.popen(("timeout %d %s %s %s --output %s 2>&1")
    :format(TIME_LIMIT, arg[-1], runner, path, runner == "" and "tap" or "TAP")))
end

local totals = { passed = 0, failed = 0, skipped = 0 }

local function finish(path, pipe)
  local counts, details = { passed = 0, failed = 0, skipped = 0 }, {}
  for line in pipe:lines() do
    local outcome = line:find "^not ok" and "failed" or line:find "^ok.*# SKIP" and "skipped"
      or line:find "^ok" and "passed"
    if outcome then counts[outcome] = counts[outcome] + 1 end
    if outcome ~= "passed" then details[#details + 1] = "    " .. line end
  end
  -- A crash, a leak or a file with no tests is a failure too.
  if not pipe:close() or counts.passed + counts.skipped == 0 then
    counts.failed = math.max(counts.failed, 1)
  end
  print(("%-4s %-44s %4d"):format(counts.failed > 0 and "FAIL" or "ok", path, counts.passed))
  if counts.failed + counts.skipped > 0 then print(table.concat(details, "\n")) end
  for outcome, count in pairs(counts) do totals[outcome] = totals[outcome] + count end
end

local files, pipes = find_files(), {}
for i, path in ipairs(files) do
  for next_up = i, math.min(i + AT_ONCE - 1, #files) do
    pipes[next_up] = pipes[next_up] or start(files[next_up])
  end
  finish(path, pipes[i])
end
if totals.skipped > 0 then print(("%d skipped"):format(totals.skipped)) end
print(("%d passed, %d failed"):format(totals.passed, totals.failed))
os.exit(totals.failed == 0 and totals.passed > 0)
