-- The argparse parser that the m2m command builds, caught just before it would parse.

local argparse = require "argparse"

local parser

package.loaded.argparse = function(...)
  parser = argparse(...)
  function parser.parse() error(parser) end
  return parser
end
local _, caught = pcall(require("m2m.cli").main, {})
assert(caught == parser, caught)
package.loaded.argparse, parser.parse = argparse, nil
io.stdout:setvbuf "line"

return parser
