-- The peer of the broker benchmark: it holds connections with luv, and accepts each one's INIT.

local uv = require "luv"

local listener = uv.new_tcp()
assert(listener:bind("127.0.0.1", 0))
assert(listener:listen(1024, function()
  local client = uv.new_tcp()
  listener:accept(client)
  client:read_start(function(_, bytes)
    if bytes then client:try_write "\1\0\1\0\xfe\0\xfe\0\xfe\0\xfe\xff" else client:close() end
  end)
end))
print("tcp://127.0.0.1:" .. listener:getsockname().port)
uv.run()
