-- A seeded source of chance (SplitMix64). Each part of a run has its own, so one part's draws move no other's.

local Dice = {}
Dice.__index = Dice

function Dice.new(seed)
  return setmetatable({ state = seed }, Dice)
end

function Dice:bits()
  self.state = self.state + 0x9e3779b97f4a7c15
  local z = (self.state ~ self.state >> 30) * 0xbf58476d1ce4e5b9
  z = (z ~ z >> 27) * 0x94d049bb133111eb
  return z ~ z >> 31
end

function Dice:fork() return Dice.new(self:bits()) end
function Dice:fraction() return (self:bits() >> 11) / 2 ^ 53 end
function Dice:chance(probability) return self:fraction() < probability end
function Dice:between(low, high) return low + (self:bits() >> 1) % (high - low + 1) end
function Dice:pick(list) return list[self:between(1, #list)] end

--- They repeat after 64, which no key, nonce or epoch is as long as.
function Dice:bytes(count)
  local words = {}
  for i = 1, math.min(count // 8 + 1, 8) do words[i] = ("i8"):pack(self:bits()) end
  return table.concat(words):rep(count // 64 + 1):sub(1, count)
end

return Dice
