-- What only one script can have at a time, such as a listening socket. The runtime keeps it and
-- lends it, so that at a reload the new script takes it over while it stays open, and the old
-- script has it back if the new one fails.

local log = require "m2m.base.log"
local spawn = require "m2m.loop.spawn"

local loans = {}

---@class m2m.Wish
---@field key string what it takes up, such as a port
---@field terms? string a thing with the same key and terms is lent as it is; with none, none is
---@field open fun(): table?, string?, string? gives a thing that has `close`; may wait
---@field fields? table set on the thing for as long as this borrower is its latest
---@field on_latest? fun() called after `fields` have been set; must not wait
---@field memory? any what the borrower leaves for the next one

---@class m2m.Lent
---@field thing table
---@field is_displaced? boolean it is closed, to make way
---@field [integer] m2m.Loan the latest last

---@class m2m.Loan
---@field wish m2m.Wish
---@field private lent m2m.Lent
---@field private offer? table the `offered` that it was taken from
local Loan = {}
Loan.__index = Loan

local CONFLICTS = { address_in_use = true, locked = true, key_exists = true }

---@type m2m.Lent[] in the order of opening
local all = {}

---During a hand-over: what the old script has and the new one has not taken, and what was closed
---to make way.
---@type table<m2m.Lent, true>, m2m.Lent[]
local offered, displaced = {}, {}

---@param list any[]
---@param item any
local function remove(list, item)
  for i = #list, 1, -1 do
    if list[i] == item then table.remove(list, i) end
  end
end

---@param lent m2m.Lent
local function serve_latest(lent)
  local wish = lent[#lent].wish
  for name, value in pairs(wish.fields or {}) do lent.thing[name] = value end
  if wish.on_latest then wish.on_latest() end
end

---@param lent m2m.Lent
---@param wish m2m.Wish
---@return m2m.Loan
local function lend(lent, wish)
  local loan = setmetatable({ lent = lent, wish = wish, offer = offered[lent] and offered }, Loan)
  lent[#lent + 1], offered[lent] = loan, nil
  serve_latest(lent)
  return loan
end

---@param key string
---@return boolean was_any
local function displace(key)
  local count = #displaced
  for _, lent in ipairs(all) do
    if offered[lent] and lent[1].wish.key == key then
      offered[lent], displaced[#displaced + 1], lent.is_displaced = nil, lent, true
      lent.thing:close()
    end
  end
  return #displaced > count
end

---May wait, if `open` does.
---@param wish m2m.Wish
---@return m2m.Loan?
---@return string? message
---@return string? code
function loans.take(wish)
  for _, lent in ipairs(next(offered) and wish.terms and all or {}) do
    local theirs = lent[1].wish
    local is_same = theirs.key == wish.key and theirs.terms == wish.terms
    if is_same and offered[lent] then return lend(lent, wish) end
  end
  if not wish.terms then displace(wish.key) end
  local thing, message, code = wish.open()
  if CONFLICTS[code] and displace(wish.key) then thing, message, code = wish.open() end
  if not thing then return nil, message, code end
  all[#all + 1] = { thing = thing }
  return lend(all[#all], wish)
end

---@return table thing closed, while another has displaced it
function Loan:thing()
  return self.lent.thing
end

---@return m2m.Wish? wish of the borrower that this one took over from
function Loan:earlier()
  local before = self.lent[#self.lent] == self and self.lent[#self.lent - 1]
  return before and before.wish or nil
end

---@return boolean
function Loan:is_latest()
  return self.lent[#self.lent] == self
end

---@return boolean whether its thing is closed, to make way for another script's
function Loan:is_displaced()
  return self.lent.is_displaced == true
end

---The thing is closed with its last loan.
function Loan:close()
  local lent = self.lent
  if not lent[1] then return end
  -- The new script may close what it took over, and then ask for it again.
  if self.offer == offered and self:is_latest() then offered[lent] = true end
  remove(lent, self)
  if lent[1] then return serve_latest(lent) end
  offered[lent] = nil
  remove(all, lent)
  lent.thing:close()
end

function loans.begin_hand_over()
  for _, lent in ipairs(all) do offered[lent] = not lent.is_displaced or nil end
  displaced = {}
end

---@param lent m2m.Lent
local function reopen(lent)
  local thing, message = lent[#lent].wish.open()
  if not thing then return log.error("the old script cannot have back what it gave up: %s", message) end
  if not lent[1] then return thing:close() end
  lent.thing, lent.is_displaced = thing, false
  serve_latest(lent)
end

---After a success, what the old script still has stays on offer until it is closed.
---@param succeeded boolean if not, the new script's loans must have been closed
function loans.end_hand_over(succeeded)
  local given_up = displaced
  offered, displaced = succeeded and offered or {}, {}
  for _, lent in ipairs(succeeded and {} or given_up) do
    if lent[1] then spawn(reopen, lent) end
  end
end

return loans
