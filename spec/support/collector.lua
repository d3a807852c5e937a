-- An M3DA server that keeps what it is sent.

local m3da = require "m2m.m3da"

--- Gives the server, with `messages`, and with `numbers`: the `n` of each that has one.
return function(address, options)
  local messages, numbers = {}, {}
  options = options or {}
  function options.on_message(message)
    messages[#messages + 1], numbers[#numbers + 1] = message, message.body.n
  end
  local server = assert(m3da.listen(address or "tcp://127.0.0.1:0", options))
  server.messages, server.numbers = messages, numbers
  return server
end
