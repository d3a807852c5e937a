-- Marks, to and from the one string that they travel as. Each key and each value follows its length.

local marks = { KEPT = 16 }

local MARK = "s1s1"
local LONGEST, MAX_SIZE = 16, 64 << 10
local RUN_SIZE = 4 -- a key that is no longer than this lacks its run, which is how the batch's id starts

---@param map table<string, string> by whole key
---@param batch_id? string
---@return string
function marks.pack(map, batch_id)
  local run, list = batch_id and batch_id:sub(1, RUN_SIZE), {}
  for key, value in pairs(map) do
    assert(#key <= LONGEST and #value <= LONGEST, "a mark is too long")
    local is_short = key:sub(1, RUN_SIZE) == run and #key <= 2 * RUN_SIZE
    list[#list + 1] = MARK:pack(is_short and key:sub(RUN_SIZE + 1) or key, value)
  end
  table.sort(list)
  return table.concat(list)
end

---@param packed string
---@param position integer
---@return integer? position of the next mark; nil if this one is malformed
local function skip(packed, position)
  local key_size = packed:byte(position)
  local value_size = packed:byte(position + key_size + 1)
  if not value_size or key_size > LONGEST or value_size > LONGEST then return nil end
  position = position + key_size + value_size + 2
  return position <= #packed + 1 and position or nil
end

---@param packed any
---@param batch_id? string
---@return table<string, string>? map by whole key; nil if it is malformed
---@return string[]? keys in the order that they came
function marks.unpack(packed, batch_id)
  if type(packed) ~= "string" or #packed > MAX_SIZE then return nil end
  local map, keys, position = {}, {}, 1
  while position <= #packed do
    local following = skip(packed, position)
    if not following then return nil end
    local key, value = MARK:unpack(packed, position)
    if batch_id and #key <= RUN_SIZE then key = batch_id:sub(1, RUN_SIZE) .. key end
    if not map[key] then keys[#keys + 1] = key end
    map[key], position = value, following
  end
  return map, keys
end

---@param stored string with whole keys, the latest first
---@param map table<string, string> later ones
---@param keys string[] of that map
---@return string stored
function marks.merge(stored, map, keys)
  local count, head, position = math.min(#keys, marks.KEPT), "", 1
  for i = 1, count do head = head .. MARK:pack(keys[i], map[keys[i]]) end
  local unmatched = #keys
  while position <= #stored and count < marks.KEPT do
    -- Usually the same keys come again, and the rest stays as it is.
    if unmatched == 0 then return head .. stored:sub(position) end
    local key, _, following = MARK:unpack(stored, position)
    if map[key] then
      unmatched = unmatched - 1
    else
      head, count = head .. stored:sub(position, following - 1), count + 1
    end
    position = following
  end
  return head
end

---@param stored string
---@param size integer
---@return string stored without the oldest, as far as it takes to fit the size
function marks.cut(stored, size)
  local position = 1
  while position <= #stored do
    local following = skip(stored, position)
    if not following or following - 1 > size then break end
    position = following
  end
  return stored:sub(1, position - 1)
end

return marks
