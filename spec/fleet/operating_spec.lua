local files = require "spec.support.text_files"
local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local process = require "spec.support.process"
local quirks = require "spec.support.quirks"
local support = require "spec.support"
local uv = require "luv"

local function refusal(command)
  local status, _, err = process.start(command):wait()
  assert.equal(1, status, err)
  return err
end

local function fleet_command(db, ...)
  return { process.M2M, "fleet", "--db", db, "--listen", "tcp://127.0.0.1:0", "--http", "127.0.0.1:0", ... }
end

describe("m2m fleet", function()
  it("says that it needs shared mmap, where the file system has none", function()
    local command = fleet_command(support.folder() .. "/fleet.db")
    command.env = quirks { NO_SHARED_MAPS = "1" }
    assert.matches("no shared mmap, which the fleet server needs", refusal(command))
  end)

  it("says at the start that Chart.js is missing, and takes it from any path", function()
    local env, library = { XDG_DATA_DIRS = support.folder() }, "/*! Chart.js v4.4.0 */"
    assert.matches("install libjs-chart.js, or give --chart-js", fleets.start { env = env }.err, 1, true)
    local server = fleets.start { "--chart-js", support.file("c.js", library), env = env }
    assert.equal(library, (select(2, http.call(server.http, "GET", "/console/chart.js"))))
    for path, cause in pairs {
      [support.file("c.js", "/*! Chart.js v2.9.4 */")] = "it is Chart.js 2", [support.folder() .. "/c.js"] = "no such file",
      [support.file("c.js", library .. "\nimport x from 'y'")] = "ES module",
    } do
      assert.matches(cause, refusal(fleet_command(support.folder() .. "/fleet.db", "--chart-js", path)))
    end
  end)
end)

describe("the recipes for backup and restore", function()
  local USER = "61234" -- as DynamicUser= gives: one with no name

  local function recipe(heading, folder)
    local text = files.read("docs/fleet.md"):match("\n## " .. heading .. "\n.-```sh\n(.-)```")
    local script = ("systemctl() { return $?; }\ndb=%s/state/fleet.db backup=%s/backup.db\n%s")
      :format(folder, folder, (text:gsub("^db=[^\n]*", "")))
    return (process.start { "sh", "-c", script, env = { LD_PRELOAD = false } }:wait())
  end

  local function as_user(folder)
    local command = fleet_command(folder .. "/state/fleet.db")
    return { "setpriv", "--reuid", USER, "--regid", USER, "--clear-groups", table.unpack(command) }
  end

  local function start(folder)
    local server = process.start(as_user(folder))
    server.http = server:await("err", "listening on (http://%S+)\n")
    return server
  end

  local function devices(server)
    return #select(2, http.call(server.http, "GET", "/api/v1/devices")).items
  end

  local function add(server, id)
    http.call(server.http, "PUT", "/api/v1/devices/" .. id .. "/credentials", { password = "p" })
  end

  it("work as root, for a server that runs as another user", function()
    if not os.execute(("setpriv --reuid %s test -x '%s' 2>/dev/null"):format(USER, process.M2M)) then
      return pending "it needs root, and a checkout that others can read"
    end
    local folder = support.folder()
    assert(uv.fs_chmod(folder, tonumber("755", 8)) and uv.fs_mkdir(folder .. "/private", tonumber("700", 8)))
    assert(uv.fs_chown(folder .. "/private", tonumber(USER), tonumber(USER)) and uv.fs_symlink("private", folder .. "/state"))
    local server = start(folder)
    for _, id in ipairs { "a", "b" } do
      add(server, id)
      assert.equal(0, recipe("Backup", folder))
    end
    assert.equal(tonumber("600", 8), uv.fs_stat(folder .. "/backup.db").mode & 511)
    add(server, "c")
    server:stop "sigkill"
    assert.equal(0, recipe("Restore", folder))
    server = start(folder)
    assert.equal(2, devices(server))
    server:stop "sigterm"

    assert.equal(0, recipe("Backup", folder))
    assert(io.open(folder .. "/backup.db", "w")):close()
    assert.is_not.equal(0, recipe("Restore", folder))
    server = start(folder)
    assert.equal(2, devices(server))
    server:stop "sigterm"
    assert(uv.fs_chown(folder .. "/state/fleet.db", 0, 0))
    assert.matches("it belongs to user 0, and the server runs as user " .. USER, refusal(as_user(folder)))
  end)
end)
