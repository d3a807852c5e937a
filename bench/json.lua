-- m2m.json beside lua-cjson, in a handler under `m2m run`.

local harness = require "bench.harness"

local folder <close> = harness.folder()
io.write(harness.output(("M2M_STATE='%s' %s run bench/json_work.lua"):format(folder.path, harness.M2M)))
