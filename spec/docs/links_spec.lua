-- Every relative link in the docs leads to a file, and to a heading in it.

local markdown = require "spec.docs.markdown"
local uv = require "luv"

local function resolves(from, link)
  local file, anchor = link:match "^([^#]*)#?(.*)$"
  local target = file == "" and from or from:gsub("[^/]*$", "") .. file
  return uv.fs_stat(target) and (anchor == "" or markdown.read(target).anchors[anchor])
end

describe("the links", function()
  for _, path in ipairs(markdown.paths()) do
    it("of " .. path .. " resolve", function()
      local broken = {}
      for _, link in ipairs(markdown.read(path).links) do
        if not (link:find "^%a+:" or resolves(path, link)) then broken[#broken + 1] = link end
      end
      assert.same({}, broken)
    end)
  end
end)

describe("the map of the code", function()
  it("names only files that exist", function()
    local count = 0
    for _, page in ipairs { "docs/architecture.md", "CONTRIBUTING.md" } do
      for path in io.lines(page, "a")():gmatch "`(%l[%w_]*/[%l%d_/]+%.[lj][us]a?)`" do
        count = count + 1
        assert(uv.fs_stat(path) or uv.fs_stat("lua/m2m/" .. path), page .. " names " .. path)
      end
    end
    assert.is_true(count > 30)
  end)
end)
