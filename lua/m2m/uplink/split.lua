-- Sends a body that was too large for one record as several, by halving it until each part fits.

---@alias m2m.SendKeys fun(keys: string[]): true?, string?, string?

---The parts go in the order of their keys. A failure other than `too_large` ends it, and so does a value
---that is too large by itself, unless there is `skip`.
---@param keys string[] those of the body, which this sorts
---@param message? string why the body was too large
---@param send m2m.SendKeys sends the part of the body that has those keys
---@param skip? fun(key: string, message: string?) is given each value that cannot fit
---@return true?
---@return string? message
local function split(keys, message, send, skip)
  if #keys == 1 then
    if not skip then return nil, message end
    skip(keys[1], message)
    return true
  end
  table.sort(keys)
  local middle = #keys // 2
  for _, half in ipairs { table.move(keys, 1, middle, 1, {}), table.move(keys, middle + 1, #keys, 1, {}) } do
    local sent, problem, code = send(half)
    if code == "too_large" then sent, problem = split(half, problem, send, skip) end
    if not sent then return nil, problem end
  end
  return true
end

return split
