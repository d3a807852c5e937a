local migration = require "m2m.state.migration"
local process = require "spec.support.process"
local sqlite = require "m2m.sys.sqlite"
local support = require "spec.support"

describe("a migration", function()
  local SCHEMA = {
    FORMAT = 3, APPLICATION_ID = 7,
    MIGRATIONS = { { "CREATE TABLE a (x)" }, { "CREATE TABLE b (x)" }, { "INSERT INTO absent VALUES (1)" } },
  }
  local connection

  before_each(function() connection = assert(sqlite.open(support.folder() .. "/test.db")) end)
  after_each(function() connection:close() end)

  local function condition()
    local function value(sql) return assert(connection:run(sql))[1][1] end
    return { value "PRAGMA user_version", value "PRAGMA application_id", value "SELECT count(*) FROM sqlite_master" }
  end

  it("makes the steps that are asked for, and marks the file", function()
    assert(migration.run(connection, SCHEMA, 0, 1))
    assert.same({ 1, 7, 1 }, condition())
    assert(migration.run(connection, SCHEMA, 1, 2))
    assert.same({ 2, 7, 2 }, condition())
  end)

  it("leaves nothing done, and no transaction open, if a step fails", function()
    assert.matches("no such table: absent", (select(2, migration.run(connection, SCHEMA, 0, 3))))
    assert.same({ 0, 0, 0 }, condition())
    assert(migration.run(connection, SCHEMA, 0, 2))
  end)

  it("starts only from a format that it knows", function()
    for format = 0, 3 do assert.equal(format, migration.check(SCHEMA, "f", format)) end
    assert.equal("f was written by a newer m2m (format 4)", support.fails("format", migration.check(SCHEMA, "f", 4)))
    assert.equal("f has no format", support.fails("corrupt", migration.check(SCHEMA, "f", -1)))
  end)

  it("is not loaded by an agent whose database is up to date", function()
    local source = ([[
      require("m2m.state.directory").chosen = %q
      local state = require "m2m.state"
      state.release(assert(state.durable()))
      io.write(tostring(package.loaded["m2m.state.migration"] ~= nil))]]):format(support.folder())
    assert.same({ 0, "true", "" }, { process.lua(source):wait() })
    assert.same({ 0, "false", "" }, { process.lua(source):wait() })
  end)
end)
