// What a server with no devices shows: how to connect the first.

import { element } from "./dom.js";

/**
 * A server that listens on every interface is reached by the name that the browser used.
 * @param {string[]} addresses
 */
function reachable(addresses) {
  const address = addresses.find((each) => each.startsWith("tcp:")) ?? addresses[0];
  return address.replace(/\/\/(0\.0\.0\.0|\[::\]):/, `//${location.hostname}:`);
}

/** @param {string} text */
function sample(text) {
  return element("pre", { tabindex: "0" }, element("code", {}, text));
}

/** @param {string[]} addresses where the server takes M3DA */
export function welcome(addresses) {
  const address = reachable(addresses);
  const quoted = /[[?&]/.test(address) ? `'${address}'` : address;
  return element("section", { class: "card welcome stack" },
    element("h2", {}, "Connect your first device"),
    element("p", {}, "Send one reading from a terminal, and it shows here:"),
    sample(`m2m m3da send ${quoted} --id boiler-17 boiler temperature=61.5`),
    element("p", {}, "Or save this as boiler.lua, and start it with ",
      element("code", {}, "m2m run boiler.lua"), ":"),
    sample(`local m2m  = require "m2m"
local m3da = require "m2m.m3da"

local tree = m2m.tree { ["boiler.setpoint"] = { value = 60, writable = true } }
local uplink = assert(m3da.uplink(tree, { server = "${address}", id = "boiler-17" }))
uplink:report("boiler")

m2m.run()`),
    element("p", { class: "muted" },
      "Off loopback, a server refuses unknown and unsigned devices by default. ",
      "Give it the device's password with ",
      element("code", {}, "PUT /api/v1/devices/boiler-17/credentials"), ", and give the device the same."));
}
