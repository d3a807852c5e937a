-- Reads the project's pages: their headings, links and blocks of code.

local files = require "spec.support.text_files"

local markdown = {}

function markdown.paths()
  return files.lines_of "ls *.md */*.md"
end

--- As GitHub makes one.
local function anchor_of(heading, taken)
  local plain = heading:gsub("%]%b()", ""):lower():gsub("[^%w _\128-\255-]", ""):gsub(" ", "-")
  local anchor, count = plain, 0
  while taken[anchor] do
    count = count + 1
    anchor = plain .. "-" .. count
  end
  return anchor
end

--- Gives `anchors` as a set, `links` as a list, and `blocks`, each {language, text, line, anchor, heading}.
function markdown.read(path)
  local page, prose, number = { anchors = {}, links = {}, blocks = {} }, {}, 0
  local block, heading, anchor
  for line in io.lines(path) do
    number = number + 1
    local language = line:match "^ *```(%w*)"
    if block and language then
      block = nil
    elseif block then
      block.text = block.text .. line .. "\n"
    elseif language then
      block = { language = language, text = "", line = number, anchor = anchor, heading = heading }
      table.insert(page.blocks, block)
    else
      prose[#prose + 1] = line
      if line:find "^#+ " then
        heading = line:match "^#+ (.*)"
        anchor = anchor_of(heading, page.anchors)
        page.anchors[anchor] = true
      end
    end
  end
  assert(not block, path .. " ends inside a block")
  for target in table.concat(prose, "\n"):gsub("`[^`]*`", ""):gmatch "%]%(([^)%s]+)" do table.insert(page.links, target) end
  return page
end

return markdown
