-- An application's package, from its upload to a device.

local Agent = require "spec.support.agent"
local Upload = require "m2m.fleet.updates.upload"
local crypto = require "m2m.sys.crypto"
local files = require "m2m.state.files"
local fleets = require "spec.support.fleet"
local http = require "spec.support.http"
local limits = require "m2m.fleet.limits"
local support = require "spec.support"
local updates = require "spec.support.updates"

local ROUTE = "/api/v1/updates"

local function body_of(package, device)
  return ('{"package": "%s", "devices": ["%s"]}'):format(crypto.to_base64(package), device or "dev")
end

describe("an upload", function()
  it("is decoded however its JSON is escaped, and wherever it is cut into pieces", function()
    local json = [[{"devices": ["\"package\": \""], "package" :  "\u002b\/8A\r\nYW Jj\nZA==" }]]
    for size = 1, #json do
      local upload <close> = Upload.new(support.folder() .. "/db")
      local exchange = {}
      function exchange.read_pieces(_, _, consume)
        for first = 1, #json, size do consume(json:sub(first, first + size - 1)) end
        return true
      end
      assert.equal([[{"devices": ["\"package\": \""], "package" :  "" }]], upload:read(exchange, #json))
      assert.equal("\xfb\xff\0abcd", upload:package():sub(1, 99))
    end
  end)
end)

describe("the fleet, given an application,", function()
  local signer, fleet, api, db

  local function lower(limit, value)
    local usual = limits[limit]
    limits[limit] = value
    support.after_test(function() limits[limit] = usual end)
  end

  local function pieces()
    return fleet.store.database:read("SELECT count(*) FROM application_pieces")[1][1]
  end

  before_each(function()
    signer, db = updates.signer(), support.folder() .. "/fleet.db"
    fleet = fleets.open { db = db }
    api = http.serve(fleet)
  end)

  it("takes it whole or in chunks, and stores it once, for as long as an update has it", function()
    local package = signer.sign_folder({ ["main.lua"] = "return", data = updates.script(300000) }, 1)
    assert.equal(201, (http.call(api.address, "POST", ROUTE, body_of(package))))
    local chunked = body_of(package):gsub((".?"):rep(99) .. ".", function(chunk)
      return ("%x\r\n%s\r\n"):format(#chunk, chunk)
    end)
    local headers = { ["Content-Length"] = false, ["Transfer-Encoding"] = "chunked" }
    assert.equal(201, (http.call(api.address, "POST", ROUTE, chunked .. "0\r\n\r\n", headers)))
    assert.same({ 5, package }, { pieces(), fleet.store.updates:package(2):sub(1, #package) })
    lower("UPDATES", 2)
    assert(fleet:start_update(signer.sign("return", 2), { "dev" }))
    assert.equal(5, pieces())
    assert(fleet:start_update(signer.sign("return", 3), { "dev" }))
    assert.equal(0, pieces())
  end)

  it("refuses one that is damaged or over a limit, and keeps nothing of it", function()
    local package = signer.sign_folder({ ["main.lua"] = "return", data = updates.script(300000) }, 1)
    local function refusal(body, headers)
      local status, _, _, text = http.call(api.address, "POST", ROUTE, body, headers)
      return status .. " " .. text
    end
    assert.matches("^400 .*altered.*in 'data'", refusal(body_of((package:gsub("0020000", "0020001")))))
    assert.matches("^400 .*cut off", refusal(body_of(package:sub(1, -2))))
    assert.matches("^400 .*must be base64", refusal((body_of(package):gsub('", "dev', '*", "dev'))))
    assert.matches("^400 ", refusal(body_of(package):sub(1, 200000)))
    assert.matches("^413 .*without its package", refusal(body_of(package, ("d"):rep(4 << 20))))
    assert.matches("^413 ", refusal("", { ["Content-Length"] = (100 << 20) + 1 }))
    lower("UPLOADS_SIZE", #package)
    assert.matches("^429 ", refusal(body_of(package .. "x")))
    assert.equal(0, pieces())
    assert.matches("^201 ", refusal(body_of(package)))
    assert.not_matches("upload", table.concat(files.list(db:match "^.*/")))
  end)
end)

describe("an application of 16 MiB", function()
  local function peak_of(child)
    return tonumber(updates.read(("/proc/%d/status"):format(child.pid)):match "VmHWM:%s*(%d+)") << 10
  end

  it("is uploaded and installed with neither end holding it in memory", function()
    local signer, fleet, blob = updates.signer(), fleets.start(), updates.script(1 << 20):rep(16)
    assert.equal(204, (http.call(fleet.http, "PUT", "/api/v1/devices/dev/credentials", { password = "pw" })))
    local main = ('local uplink = assert(m3da.uplink(m2m.tree {}, { server = %q, id = "dev", password = "pw" })) %s')
      :format(fleet.m3da, updates.CHATTER)
    -- The device has the large file in its base folder, or its 1,024 parts would take this test many seconds.
    local agent = setmetatable({
      script = updates.folder { ["main.lua"] = Agent.MODULES .. main .. " print 'up'", blob = blob }, state = support.folder(),
      arguments = { "--update-key", signer.key_file, "--trial", "5", "--memory", "4M" },
    }, Agent):run()
    agent:await("out", "up")
    local before = peak_of(fleet)
    local package = signer.sign_folder({
      ["main.lua"] = Agent.MODULES .. main .. " print(io.open(m2m.locate 'a'):seek 'end', io.open(m2m.locate 'b'):seek 'end')",
      a = blob, b = updates.script(200000),
    }, 1)
    assert.equal(201, (http.call(fleet.http, "POST", ROUTE, body_of(package))))
    agent:await("out", "16777216\t200000")
    -- A sanitizer keeps freed memory for a while.
    if not os.getenv "LD_PRELOAD" then assert.is_true(peak_of(fleet) - before < 12 << 20) end
  end)
end)
