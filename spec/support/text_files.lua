-- The repository's own files, for the specs that read them.

local text_files = {}

function text_files.read(path)
  local file <close> = assert(io.open(path, "rb"))
  return file:read "a"
end

--- The lines that a shell command prints. The sanitizers would fail it for its own leaks.
function text_files.lines_of(command)
  local lines, pipe = {}, assert(io.popen("unset LD_PRELOAD; " .. command))
  for line in pipe:lines() do lines[#lines + 1] = line end
  assert(pipe:close(), command .. " failed")
  return lines
end

--- The sorted paths under a folder whose names match a shell pattern. There must be some.
function text_files.find(folder, pattern)
  local paths = text_files.lines_of(("find %s -name '%s'"):format(folder, pattern))
  table.sort(paths)
  return assert(paths[1], "nothing in " .. folder) and paths
end

return text_files
