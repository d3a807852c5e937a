-- tools/untyped.txt may only shrink. A line may be added only in place of the line of the same file, once that has moved.

local building = require "spec.support.building"
local luals = require "spec.types.luals"
local uv = require "luv"

local LIST = "tools/untyped.txt"

local function git(folder, script)
  return (building.shell('cd "$1"\n' .. script, folder))
end

local function counts_of(text)
  local counts = {}
  for line in text:gmatch "[^\n]+" do counts[line] = (counts[line] or 0) + 1 end
  return counts
end

--- The list at a commit. It is nil before the list began, and empty if the list was deleted.
local function list_at(folder, commit)
  if git(folder, ("git log -1 --format=%%H %s -- %s"):format(commit, LIST)) == "" then return nil end
  return counts_of(git(folder, ("git show %s:%s || true"):format(commit, LIST)))
end

--- Each path that a file has had up to a commit, so that its line may follow it in a later commit than the move.
local function names_of(folder, commit, path)
  return git(folder, ("git log --follow --name-only --format= %s -- '%s'"):format(commit, path))
end

--- Adds a complaint for each line of `after` that has no line of `before` to itself.
local function compare(complaints, where, before, after, earlier_names)
  local added = {}
  for path, count in pairs(after) do
    if count > 1 then table.insert(complaints, ("%s repeats %s"):format(where, path)) end
    if before[path] then before[path] = nil else table.insert(added, path) end
  end
  for _, path in ipairs(added) do
    local origin
    for name in earlier_names(path):gmatch "[^\n]+" do origin = origin or before[name] and name end
    if origin then before[origin] = nil else table.insert(complaints, ("%s adds %s"):format(where, path)) end
  end
end

--- The paths at HEAD of the files that have moved since, by their new paths. A copy of the index takes in untracked files.
local function working_moves(folder)
  local moves = {}
  for old, new in git(folder, [[
    index=$(mktemp); trap 'rm -f "$index"' EXIT
    export GIT_INDEX_FILE="$index"
    git read-tree HEAD && git add --all --intent-to-add && git diff --find-renames --name-status HEAD
  ]]):gmatch "R%d+\t([^\t]+)\t([^\n]+)" do
    moves[new] = old
  end
  return moves
end

--- Gives a line for each way in which a commit, or the working tree, has made the list grow.
local function growth(folder)
  local complaints = {}
  for commit in git(folder, "git rev-list --full-history HEAD -- " .. LIST):gmatch "%x+" do
    for parent in git(folder, ("git rev-parse %s^@"):format(commit)):gmatch "%x+" do
      local before = list_at(folder, parent)
      if before then
        compare(complaints, commit, before, list_at(folder, commit), function(path) return names_of(folder, commit, path) end)
      end
    end
  end
  local committed = list_at(folder, "HEAD")
  if committed then
    compare(complaints, "the working tree", committed, counts_of(git(folder, "cat " .. LIST)), function(path)
      return names_of(folder, "HEAD", working_moves(folder)[path] or path)
    end)
  end
  return table.concat(complaints, "\n")
end

describe("the list of files that are exempt from the type check", function()
  it("names only files that exist", function()
    local gone = {}
    for path in io.lines(LIST) do gone[#gone + 1] = not uv.fs_stat(path) and path or nil end
    assert(#gone == 0, ("Move or delete these lines of %s:\n%s\n"):format(LIST, table.concat(gone, "\n")))
  end)

  if uv.fs_stat ".git" then
    building.it("has only ever shrunk", "git rev-parse HEAD", function() assert.equal("", growth(luals.ROOT)) end)
  else
    pending "has only ever shrunk: there is no git history"
  end

  local START = [[
    commit() { git add -A; git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit -qm x; }
    list() { printf '%s\n' "$@" >tools/untyped.txt; }
    git init -q; mkdir tools; seq 1 50 >a; seq 101 150 >b; seq 201 250 >new; commit; list a b; commit
  ]]
  for name, case in pairs {
    ["lose a line"] = { "list a; commit", "^$" },
    ["follow a move"] = { "mv b c; list a c; commit", "^$" },
    ["follow a move that is not committed"] = { "mv b c; list a c", "^$" },
    ["follow a move a commit later"] = { "mv b c; commit; list a c; commit", "^$" },
    ["not grow in the working tree"] = { "list a b new", "^the working tree adds new$" },
    ["not grow in an earlier commit"] = { "list a b new; commit; list a b; commit", "^%x+ adds new$" },
    ["not trade one file for another"] = { "rm b; list a new; commit", "^%x+ adds new$" },
    ["not take in a copy"] = { "cp b c; list a b c; commit", "^%x+ adds c$" },
    ["not take a file back"] = { "list a; commit; list a b; commit", "^%x+ adds b$" },
    ["not repeat a line"] = { "list a b b", "^the working tree repeats b$" },
    ["not start afresh"] = { "rm tools/untyped.txt; commit; list new; commit", "^%x+ adds new$" },
  } do
    building.it("may " .. name, "command -v git", function()
      local folder = luals.write {}
      git(folder, START .. case[1])
      assert.matches(case[2], growth(folder))
    end)
  end
end)
