-- Writes the seeds of $FUZZ_TARGET as files, each under a few of its options.

local name = os.getenv "FUZZ_TARGET"
local folder = ("%s/seeds/%s/"):format(os.getenv "FUZZ_FOLDER", name)
local count = 0

local function write(prefix, seeds, variants)
  for _, seed in ipairs(seeds) do
    for _, options in ipairs(variants) do
      count = count + 1
      local file <close> = assert(io.open(folder .. count, "wb"))
      assert(file:write(prefix, string.char(options, count % 5), seed))
    end
  end
end

local samples = require("fuzz.samples")[name]
if samples then
  write("", samples, { 0, 1, 9, 32 })
else
  for i, check in ipairs((require("fuzz." .. name))) do
    write(string.char(i - 1), check.seeds, check.options or { 0 })
  end
end
os.exit(count > 0, true)
