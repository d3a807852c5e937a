-- The script of display.c, which passes it a C function and the address of the bus.

local m2m = require "m2m"
local mmp = require "m2m.mmp"

local show, address = ...

local tree = m2m.tree {
  text = { value = "", writable = true, set = show },
  off = { command = function() m2m.after(0, m2m.stop) end },
}

mmp.expose(tree, assert(mmp.connect(address, { name = "display" })))
show "ready"
