-- The transport of sms://, which is the serial line to a modem. net/modem/ speaks on it.

return require "m2m.net.transports.serial"
