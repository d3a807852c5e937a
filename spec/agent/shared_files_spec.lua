local crypto = require "m2m.sys.crypto"
local directory = require "m2m.state.directory"
local json = require "m2m.base.json"
local m2m = require "m2m"
local m3da = require "m2m.m3da"
local raw = require "spec.support.raw"
local shares = require "m2m.agent.diagnosis.shares"
local support = require "spec.support"
local uv = require "luv"

describe("shared files", function()
  local top, shared, tree

  local function shell(command)
    assert(os.execute(("cd '%s' && %s"):format(top, command)))
  end

  local function write(name, bytes, mode)
    assert(assert(io.open(top .. "/" .. name, mode or "wb")):write(bytes)):close()
    return top .. "/" .. name
  end

  local function read(path, args)
    args = args or {}
    args.path = path
    return tree:call("@sys.files.read", args)
  end

  local function refusal(path, args)
    return support.fails("refused", read(path, args))
  end

  local function names_in(path)
    local names, after = {}, nil
    repeat
      local page = assert(tree:call("@sys.files.list", { path = path, after = after }))
      for _, item in ipairs(page.items) do names[#names + 1] = item.name end
      after = page.next
    until not after
    return names
  end

  before_each(function()
    top, tree = support.folder(), m2m.tree()
    shared = top .. "/shared"
    shell "mkdir shared shared/inner shared-too && echo private >shared-too/file && echo hello >shared/hello"
    shares.declare({ shared }, "")
  end)

  after_each(function() shares.declare({}, "") end)

  it("are listed with their kinds, and in pages", function()
    shell "cd shared && ln -s /etc out && mkfifo pipe && touch -d @1000 hello && cd inner && seq 1000 1449 | xargs touch"
    local items = assert(tree:call("@sys.files.list", { shared })).items
    assert.same({ name = "hello", type = "file", size = 6, time = 1000 }, items[1])
    assert.same({ "folder", "link", "other" }, { items[2].type, items[3].type, items[4].type })
    assert.same({ shared }, names_in(nil))
    assert.equal(table.concat(support.range(1000, 1449), " "), table.concat(names_in(shared .. "/inner"), " "))
  end)

  it("come in parts that hold any bytes", function()
    local path = write("shared/bytes", "\0\255\n\128abc")
    local first = assert(read(path, { length = 4 }))
    local last = assert(read(path, { offset = first.next, version = first.version }))
    assert.same({ "\0\255\n\128", 4, 7 }, { crypto.from_base64(first.data), first.next, first.size })
    assert.same({ "abc", 4 }, { crypto.from_base64(last.data), last.offset, last.next })
    assert.equal("", assert(read(write("shared/empty", ""))).data)
    assert.matches("past its end, at 7", refusal(path, { offset = 8 }))
  end)

  it("can have a name that is not UTF-8", function()
    local path = write("shared/\255", "x")
    assert.equal(1, assert(read(json.decode(json.text(path)))).size)
  end)

  it("are refused once they change, unless they were said to grow and only did", function()
    local path = write("shared/log", "aaaa")
    local version = assert(read(path, { length = 1 })).version
    write("shared/log", "b", "r+b")
    assert.matches("has changed", refusal(path, { offset = 1, version = version }))
    assert.matches("has changed", refusal(path, { offset = 1, version = version, growing = true }))
    write("shared/log", "cc", "ab")
    assert.matches("has changed", refusal(path, { offset = 1, version = version }))
    assert.equal(6, assert(read(path, { offset = 1, version = version, growing = true })).size)
    shell "mv shared/log shared/log.1 && echo a longer file >shared/log"
    assert.matches("has changed", refusal(path, { offset = 1, version = version, growing = true }))
  end)

  it("do not include anything outside their folders", function()
    shell [[cd shared && ln -s ../shared-too out && ln -s ../shared-too/file link && ln -s ../none dangling &&
      ln -s hello near && ln ../shared-too/file hard && mkfifo pipe && ln -s /dev/zero zero]]
    for _, path in ipairs { shared .. "/../shared-too/file", shared .. "-too/file", "hello", "", shared .. "/hello\0" } do
      assert.matches("not in a shared folder", refusal(path))
    end
    for _, name in ipairs { "out/file", "out/none", "link", "dangling", "zero", "none" } do
      assert.matches("no such file in a shared folder$", refusal(shared .. "/" .. name))
    end
    assert.matches("no such file", support.fails("refused", tree:call("@sys.files.list", { path = shared .. "/out" })))
    assert.matches("hard link", refusal(shared .. "/hard"))
    assert.matches("not a plain file", refusal(shared .. "/pipe"))
    assert.matches("not a plain file", refusal(shared .. "/inner"))
    assert.equal(6, assert(read(shared .. "/near")).size)
  end)

  it("do not follow a shared folder that becomes a link", function()
    shell "mv shared old && ln -s shared-too shared"
    assert.matches("no such file", refusal(shared .. "/file"))
  end)

  it("do not include the agent's secrets, even in a shared folder", function()
    shell "mkdir -p state/updates state/captures && ln -s ../state/control.lock shared/link"
    directory.chosen = top .. "/state"
    local script, state = write("agent.lua", "--"), directory.chosen
    shares.declare({ top, state, state .. "/updates", state .. "/captures" }, script)
    assert.matches("state' is the agent's own.*updates' is the agent's own, and stays closed$", support.take_log())
    for _, path in ipairs {
      script, write("state/control.lock", ""), write("state/updates/1", ""), shared .. "/link",
      write("shared/state.db-wal", ""),
    } do
      assert.matches("the agent's own", refusal(path))
    end
    assert.same({ "shared", "shared-too" }, names_in(top))
    assert(read(write("state/captures/1", "x")))
    local key = write("shared/key", "-----BEGIN EC PRIVATE KEY-----\nAAAA")
    assert.matches("holds a private key", refusal(key, { offset = 31 }))
    assert(m3da.uplink(tree, { server = raw.vacant_address(), id = "dev", password = "tr0ub4dor", durability = "memory" }))
    assert.matches("holds an uplink's password", refusal(write("shared/env", "PASSWORD=tr0ub4dor"), { offset = 12 }))
  end)

  it("need an authenticated caller, whatever the script allows", function()
    local open = m2m.tree(nil, { allow_unauthenticated_sys = true })
    for _, name in ipairs { "list", "read" } do
      support.fails("read_only", open:call("@sys.files." .. name, { path = shared }, { protocol = "m3da" }))
    end
  end)

  it("say what is wrong with a request, or with the flag", function()
    assert.matches("'path' is missing", refusal(nil))
    assert.matches("'path' must be", refusal(("/"):rep(5000)))
    assert.matches("'offset' must be", refusal(shared, { offset = -1 }))
    shares.declare({ top .. "/later" }, "")
    assert.matches("there is no folder", support.take_log())
    shell "mkdir later"
    assert(read(write("later/file", "x")))
    shares.declare({}, "")
    assert.matches("needs m2m run --share", refusal(shared), 1, true)
  end)

  it("leave the loop running on a disk that hangs, and are closed when it answers", function()
    local function descriptors() return #require("m2m.state.files").list "/proc/self/fd" end
    assert(read(shared .. "/hello"))
    local before, fs_read, answer = descriptors(), uv.fs_read, nil
    finally(function() uv.fs_read = fs_read end)
    uv.fs_read = function(...)
      local arguments = { ... }
      answer = function() return fs_read(table.unpack(arguments)) end
      return true
    end
    local reading = m2m.spawn(read, shared .. "/hello")
    support.eventually(function() return answer end)
    support.advance(31)
    assert.matches("did not answer in 30 s", support.fails("refused", reading:join()))
    for _ = 1, 255 do m2m.spawn(read, "/elsewhere") end
    assert.matches("too many requests", refusal(shared .. "/hello"))
    uv.fs_read = fs_read
    answer()
    support.eventually(function() return descriptors() <= before end)
    assert(read(shared .. "/hello"))
  end)
end)
