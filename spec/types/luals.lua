-- What the tests of tools/typecheck and of the definitions share: finding lua-language-server, and making workspaces.

local building = require "spec.support.building"
local process = require "spec.support.process"
local support = require "spec.support"
local uv = require "luv"

local luals = { ROOT = uv.cwd() }

luals.PATH = ("%s:%s/build/luals/bin"):format(os.getenv "PATH", luals.ROOT)

--- A test that needs the checker.
function luals.it(name, test)
  building.it(name, "PATH=$PATH:build/luals/bin command -v lua-language-server", test)
end

--- Writes files, given as texts by path, below a folder or else a new one. Gives the folder.
function luals.write(texts, folder)
  folder = folder or support.folder()
  for path, text in pairs(texts) do
    for slash in path:gmatch "()/" do uv.fs_mkdir(folder .. "/" .. path:sub(1, slash), tonumber("700", 8)) end
    assert(assert(io.open(folder .. "/" .. path, "wb")):write(text)):close()
    if text:find "^#!" then assert(uv.fs_chmod(folder .. "/" .. path, tonumber("700", 8))) end
  end
  return folder
end

--- Runs a command in a folder, with the checker on PATH. Gives the exit status, standard output and standard error.
function luals.run(folder, command, env)
  command.cwd, command.env = folder, building.environment(env)
  command.env.PATH = env and env.PATH or luals.PATH
  return process.start(command):wait(150)
end

return luals
