-- Starts busted under this interpreter: the system's own command may start another Lua.
require "busted.runner" { standalone = false }
