local building = require "spec.support.building"
local future = require "spec.support.future"
local process = require "spec.support.process"

for _, year in ipairs(future.YEARS) do
  describe("in " .. year, function()
    building.it("a device keeps time", future.PROBE, function() future.check(year, process.M2M) end)

    building.it("the fleet server keeps a reading, and finds it by its time", future.PROBE, function()
      local start = future.STARTS[year]
      local out = building.shell("export " .. future.in_year(year) .. "\n" .. building.TRY_FLEET .. [[
        for range in "from=$start" "to=$((start - 1))"; do
          curl -sf --noproxy '*' "$http/api/v1/devices/dev/history?path=m.v&$range"
        done]], nil, { m2m = process.M2M, start = start })
      local _, count = out:gsub('"value":17', "")
      assert.equal(1, count, out)
      assert.near(start + 100, tonumber(out:match '"time":(%d+)'), 100)
    end)
  end)
end
