local building = require "spec.support.building"
local process = require "spec.support.process"
local support = require "spec.support"

local MANUAL = support.BUILD .. "/manual"

--- Each command that has none below it, with its options, as `--help` gives them.
local function find_commands(found, words)
  local help = building.shell(("'%s' %s --help"):format(process.M2M, words))
  local commands = help:match "\nCommands:(\n.*)"
  for name in (commands or ""):gmatch "\n   (%l[%w-]*)" do find_commands(found, words .. " " .. name) end
  if not commands then found["m2m" .. words] = help:match "\nOptions:(\n.*)" end
  return found
end

describe("the manual page", function()
  building.it("has every command and option, and draws no warning", "command -v man", function()
    local page, warnings = building.shell('LC_ALL=C MANWIDTH=200 man --warnings -l "$1/m2m.1"', MANUAL)
    assert.equal("", warnings)
    local commands = find_commands({}, "")
    assert.matches("--mqtt", commands["m2m fleet"], 1, true)
    for command, options in pairs(commands) do
      local section = assert(page:match("\n   " .. command .. "(\n.-\n) ? ? ?%S"), command)
      for option in options:gmatch "\n +(%-%-[%w-]+)" do assert.matches(option, section, 1, true) end
    end
  end)
end)

-- Each prints what its shell offers for $line.
local SHELLS = {
  bash = [[
    bash -c '. "$0/m2m.bash"; COMP_WORDS=($line); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
      _m2m; echo "${COMPREPLY[@]}"' "$1"]],
  fish = [[fish --no-config -c 'source $argv/m2m.fish; complete -C $line' "$1" | cut -f 1]],
  zsh = [[
    cp "$1/m2m.zsh" "$HOME/_m2m"
    timeout 60 zsh -fc 'zmodload zsh/zpty; zpty inner zsh -fi
      zpty -w inner "fpath=(~ \$fpath); autoload compinit; compinit -u -D; m2m() { print -r -- \$@[-1] >~/got; exit; }"
      zpty -w inner "$line$(printf "\t")"; zpty -r inner >/dev/null'
    cat "$HOME/got"]],
}

describe("completion", function()
  for shell, script in pairs(SHELLS) do
    building.it("in " .. shell .. " knows commands, options and their choices", "command -v " .. shell, function()
      for line, word in pairs {
        ["m2m mara"] = "marathon", ["m2m marathon disc"] = "discover", ["m2m run --sup"] = "--supervise",
        ["m2m fleet --ret"] = "--retention", ["m2m check --format mark"] = "markdown",
      } do
        local home = support.folder()
        local env = { line = line, HOME = home, XDG_DATA_HOME = home, XDG_CONFIG_HOME = home, TERM = "xterm" }
        assert.equal(word .. "\n", (building.shell(script, MANUAL, env)))
      end
    end)
  end
end)
