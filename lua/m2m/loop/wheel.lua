-- The one timer wheel, which is in C. It has no clock: the loop gives it the time.

---@class m2m.Timer
---@field cancel fun(self: m2m.Timer): boolean whether it was still pending
---@field close fun(self: m2m.Timer): boolean

---@alias m2m.After fun(seconds: number, fn: fun()): m2m.Timer

---@class m2m.Wheel
---@field add fun(deadline: number, fn: fun(), owner: m2m.Owner?): m2m.Timer
---@field relative fun(clock: table, refuse: function, owner: m2m.Owner?): m2m.After makes an `add` that
---counts from `clock.now()`, and passes wrong arguments to `refuse`
---@field pop fun(now: number): function?, m2m.Owner? removes the earliest timer that is due
---@field next fun(): number? when to pop next, which can be the time of a timer since cancelled
---@field count fun(): integer
---@field cancel_all fun(owner: m2m.Owner) also those that it adds later

---@type m2m.Wheel
return require("m2m.core").wheel()
