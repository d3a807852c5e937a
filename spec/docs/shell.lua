-- Reads a block of shell from the docs: its commands, and which of them a test can run.

local shell = {}

local PROGRAMS = {}
for name in ([[
  m2m curl jq openssl mosquitto_pub mosquitto_sub cc base64 cat cd cmp echo export head mkdir umask
]]):gmatch "%S+" do PROGRAMS[name] = true end

local KEEP_RUNNING = {
  "&$", "^m2m run ", "^m2m fleet", "^m2m m3da serve", "^m2m mmp broker", "^m2m mmp listen", "^m2m mmp watch",
  "^m2m modbus simulate", "^m2m demo %-%-console", "^m2m .* %-%-watch", "^curl %-N", "^mosquitto_sub", "build/examples/fan /",
}

--- The words of each simple command in a line, with no quotes, redirections or leading assignments.
function shell.split(line)
  local quoted, commands = {}, {}
  local function hide(text)
    quoted[#quoted + 1] = text:sub(2, -2)
    return ("\0%d\0"):format(#quoted)
  end
  line = line:gsub("\\\n", ""):gsub("%b''", hide):gsub('%b""', hide):gsub("%$%b()", "$"):gsub("%d?[<>]+&? *%S+", "")
  for part in line:gmatch "[^|&;()]+" do
    local words = {}
    for word in part:gmatch "%S+" do
      word = word:gsub("%z(%d+)%z", function(n) return quoted[tonumber(n)] end)
      if words[1] or not word:find "^[%w_]+=" then words[#words + 1] = word:gsub("^build/bin/m2m$", "m2m") end
    end
    commands[#commands + 1] = words[1] and words or nil
  end
  return commands
end

local function is_allowed(words)
  local program = words[1] == "make" and words[2] or words[1]
  if table.concat(words, " "):find "^m2m marathon discover" then return words[4] == "127.0.0.1" end
  return PROGRAMS[program] or program:find "^build/examples/" or program:find "^%./"
end

local function stays_inside(line)
  for host in line:gmatch "%a://([^/:%s'\"]+)" do
    if host ~= "127.0.0.1" then return false end
  end
  for host in line:gmatch "%d+%.%d+%.%d+%.%d+" do
    if host ~= "127.0.0.1" then return false end
  end
  for path in (" " .. line:gsub(":///", " /")):gmatch "[ =<>@'\"](/[%w/]+)" do
    if not (path:find "^/tmp/" or path == "/dev/urandom" or path == "/dev/null") then return false end
  end
  return true
end

local function kind_of(line)
  for _, words in ipairs(shell.split(line)) do
    if not is_allowed(words) then return "parsed" end
  end
  if not stays_inside(line) then return "parsed" end
  for _, pattern in ipairs(KEEP_RUNNING) do
    if line:gsub("^build/bin/", ""):find(pattern) then return "started" end
  end
  return "run"
end

--- Gives each {line, kind, prints}. A kind is "run", "started" for one that keeps running, or "parsed".
function shell.commands(text)
  local commands, open = {}, ""
  for line in text:gmatch "[^\n]+" do
    if line:find "^#> " then
      table.insert(commands[#commands].prints, line:sub(4))
    elseif line:find "[\\|]$" then
      open = open .. line .. "\n"
    elseif not line:find "^%s*#" then
      line = open .. line:gsub("%s+# .*", "")
      commands[#commands + 1], open = { line = line, kind = kind_of(line), prints = {} }, ""
    end
  end
  return commands
end

return shell
