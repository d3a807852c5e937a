-- csrc/core on a Cortex-M with no operating system, held to what docs/porting.md says.

local building = require "spec.support.building"

local PROBE = "command -v clang && command -v arm-linux-gnueabihf-ld && test -d /usr/include/newlib"
local DOCS = io.lines("docs/porting.md", "a")()

local BUILD = [[
  for source in $sources; do
    clang --target=thumb-none-eabi -mcpu=$cpu -std=c11 -Os -ffreestanding -isystem /usr/include/newlib \
      -Wall -Wextra -Wconversion -Wshadow -Werror -Wframe-larger-than=$frame -c csrc/core/$source \
      -o "$1/${source##*/}.o"
  done
  arm-linux-gnueabihf-ld -r "$1"/*.o -o "$1/all"
  arm-linux-gnueabihf-size "$1/all" | tail -n 1
  arm-linux-gnueabihf-nm -u "$1/all"]]

local function may_call(name)
  return name:find "^__aeabi_" or name == "__clzsi2" or name:find "^mem" and DOCS:find("`" .. name .. "`", 1, true)
end

local function check(cpu, files, kibibytes)
  local sources = building.shell("cd csrc/core && echo " .. files)
  local out = building.shell(BUILD, nil, { cpu = cpu, sources = sources, frame = DOCS:match "more than (%d+) bytes of stack" })
  local text, data, bss = out:match "(%d+)%s+(%d+)%s+(%d+)"
  assert.same({ "0", "0" }, { data, bss })
  local stated = tonumber(kibibytes) * 1024
  assert(tonumber(text) <= stated and tonumber(text) > stated - 2048, ("it has %d bytes, not %d KiB"):format(text, kibibytes))
  for name in out:gmatch " U (%S+)" do assert(may_call(name), "it calls " .. name) end
end

describe("with no operating system", function()
  local rows = 0
  for part, files, kibibytes in DOCS:gmatch "\n| ([^|\n]+) | `([^`\n]+%.c)` | (%d+) KiB |" do
    rows = rows + 1
    building.it(part .. " stands alone on a Cortex-M4, at its stated size", PROBE, function()
      check("cortex-m4", files, kibibytes)
    end)
    if files == "*/*.c" then
      building.it("a Cortex-M0 needs no more", PROBE, function() check("cortex-m0", files, kibibytes) end)
    end
  end

  it("the docs give the sizes", function() assert.equal(7, rows) end)
end)
