local process = require "spec.support.process"
local support = require "spec.support"

describe("missing packages", function()
  -- Stand-ins: luacheck is hidden, and apt-get and sudo only say how they were called.
  local SCRIPT = [[
    for tool in sh cat sort tr env true; do ln -s "$(which $tool)" "$1"; done
    printf '#!/bin/sh\necho "apt-get $*"\n' >"$1/apt-get"
    printf '#!/bin/sh\necho sudo; "$@"\n' >"$1/sudo"
    printf '#!/bin/sh\necho $USER_ID\n' >"$1/id"
    chmod +x "$1/apt-get" "$1/sudo" "$1/id"
    for tool in clang-format clang-tidy tsc cc; do cp "$1/id" "$1/$tool"; done
    echo "$SYSTEM" >"$1/os-release"
    PATH=$1 OS_RELEASE=$1/os-release tools/packages lint]]

  local function ask_for_linters(system, user)
    local status, out, err = process.start {
      "sh", "-ec", SCRIPT, "sh", support.folder(), env = { SYSTEM = system, USER_ID = user, LD_PRELOAD = false },
    }:wait()
    return status, out .. err
  end

  it("are installed on Debian 12, through sudo unless root, and it says so", function()
    local status, output = ask_for_linters("ID=debian VERSION_ID=12", "1000")
    assert.equal(0, status)
    assert.matches("Installing with sudo apt%-get: lua%-check.*sudo\napt%-get install .* lua%-check\n", output)
    assert.not_matches("sudo", select(2, ask_for_linters("ID=debian VERSION_ID=12", "0")))
  end)

  it("are only listed on another system", function()
    local status, output = ask_for_linters("ID=fedora", "0")
    assert.equal(1, status)
    assert.matches("^These are missing, as Debian names them: lua%-check \n", output)
  end)
end)
