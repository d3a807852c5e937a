-- How m2m finds libcurl.

local building = require "spec.support.building"
local files = require "spec.support.text_files"
local process = require "spec.support.process"
local servers = require "spec.http.servers"
local support = require "spec.support"

local LAYOUT = [[
#define SAME(ours, theirs, field) _Static_assert(offsetof(ours, field) == offsetof(theirs, field), #field);
SAME(m2m_curl_message, CURLMsg, easy_handle) SAME(m2m_curl_message, CURLMsg, data.result)
SAME(m2m_curl_version, curl_version_info_data, version) SAME(m2m_curl_version, curl_version_info_data, version_num)
SAME(m2m_curl_version, curl_version_info_data, ssl_version)
SAME(m2m_curl_address, struct curl_sockaddr, socktype) SAME(m2m_curl_address, struct curl_sockaddr, protocol)
]]

--- An environment in which these libraries cannot be loaded.
local function without(...)
  local folder = support.folder()
  for _, name in ipairs { ... } do assert(io.open(folder .. "/" .. name, "w")):close() end
  return { LD_LIBRARY_PATH = folder }
end

describe("libcurl", function()
  it("is loaded by the first request, and not before", function()
    assert.equal("false\ttrue\n", servers.run(([[
      local function is_loaded() return io.open("/proc/self/maps"):read("a"):find "libcurl" ~= nil end
      print(is_loaded(), http.request %q and is_loaded())]]):format(servers.raw(servers.OK).url)))
  end)

  it("is named with its package where it is missing", function()
    local source = ('require("m2m.http").request %q'):format(servers.raw(servers.OK).url)
    local status, _, err = process.lua(source, without("libcurl.so.4", "libcurl-gnutls.so.4")):wait()
    assert.equal(1, status)
    assert.matches("libcurl.so.4: [^\n]*: install the package libcurl4\n", err)
  end)

  building.it("may be the one for GnuTLS", "ls /usr/lib/*/libcurl-gnutls.so.4", function()
    local source = ("print(http.request(%q).body)"):format(servers.raw(servers.OK).url)
    assert.equal("ok\n", servers.run(source, without "libcurl.so.4"))
  end)

  building.it("has the constants and the structures that we declare", "echo '#include <curl/curl.h>' | cc -E -", function()
    local header = files.read "csrc/sys/curl/libcurl.h"
    local constants = header:match "enum (%b{});"
    local checks, count = constants:sub(2, -2):gsub("([%w_]+) = ([^,]+),", '_Static_assert(%1 == %2, "%1");')
    assert.is_true(count > 60)
    local source = "#include <curl/curl.h>\n" .. header:gsub("enum %b{};", "") .. checks .. LAYOUT
    building.shell('cc -w -fsyntax-only "$1"', support.file("abi.c", source))
  end)
end)
