std = "lua54"
max_line_length = 110
exclude_files = { "build" }
include_files = { "**/*.lua", "bin/m2m", "tools/typecheck", "rockspec/*.rockspec", ".luacheckrc" }
-- Shadowing `self` or an unused `self` is how methods that share a signature are written.
self = false
files["spec"] = { std = "+busted", max_line_length = 130 }
-- A definition has no body, and a class that nothing returns.
files["types"] = { unused_args = false, ignore = { "241" } }
files["fuzz"] = { max_line_length = 130 }
