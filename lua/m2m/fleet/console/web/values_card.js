// A device's latest values: loads them, keeps them current, and asks the device for more.

import { call, devicePath, explain } from "./api.js";
import { button, card, element, setText } from "./dom.js";
import { counted, now } from "./format.js";
import { isNumber } from "./json.js";
import { successive } from "./live.js";
import { keyOf } from "./names.js";
import { withQuery } from "./route.js";
import { valueTree } from "./value_tree.js";

/** @typedef {import("./api.js").Reading} Reading */

const MAX_SHOWN = 500;
const FILTER_FROM = 20;
const REDRAW_MS = 100;
const DAY = 86400;

/**
 * As on the server: the latest by its own time wins, unless that is over a day ahead.
 * @param {Reading} reading
 * @param {Reading} known
 */
function replaces(reading, known) {
  const [isAhead, wasAhead] = [reading, known].map(({ time }) => time > now() + DAY);
  return isAhead === wasAhead ? reading.time >= known.time : wasAhead;
}

/**
 * @param {string} device its key
 * @param {AbortSignal} signal
 * @param {import("./commands_card.js").Send} send
 */
export function valuesCard(device, signal, send) {
  const [tree, nextSignal] = [valueTree(), successive(signal)];
  const note = element("p", { class: "muted" });
  const outcome = element("p", { class: "outcome", role: "status" });
  const filter = element("input", {
    type: "search", "aria-label": "Show paths that start with", placeholder: "Paths that start with…",
    hidden: true,
  });
  const ask = button("Ask the device",
    () => send({ path: "@sys.commands.ReadNode", args: { 1: "" } }, outcome));
  /** @type {Map<string, Reading>} */
  let readings = new Map();
  /** @type {string | undefined} */
  let selected;
  let [isCut, redraw] = [false, 0];

  function draw() {
    clearTimeout(redraw);
    redraw = 0;
    tree.show(readings, selected);
    if (readings.size >= FILTER_FROM) filter.hidden = false;
    const none = filter.value ? "No path starts with that." : "This device has sent no values yet.";
    setText(note, isCut
      ? `Showing ${counted(readings.size, "value")}. Type the start of a path to see others.`
      : readings.size === 0 ? none : "");
  }

  /** @param {Reading[]} arrived */
  function take(arrived) {
    for (const reading of arrived) {
      const path = keyOf(reading.path);
      const known = readings.get(path);
      if (!path.startsWith(keyOf(filter.value)) || (known && !replaces(reading, known))) continue;
      if (known || readings.size < MAX_SHOWN) readings.set(path, reading);
      else isCut = true;
    }
    redraw ||= setTimeout(draw, REDRAW_MS);
  }

  /** @param {AbortSignal} attempt */
  async function load(attempt) {
    const query = { prefix: keyOf(filter.value), limit: String(MAX_SHOWN) };
    const { items, next } = await call(withQuery(`${devicePath(device)}/values`, query), { signal: attempt });
    readings = new Map();
    isCut = Boolean(next);
    take(items);
    draw();
  }

  filter.addEventListener("input", () => {
    const attempt = nextSignal();
    load(attempt).catch((error) => attempt.aborted || setText(note, explain(error)));
  });

  return {
    node: card("Values", [ask], outcome, filter, tree.node, note),
    load,
    take,
    /** @param {string | undefined} path */
    select(path) {
      selected = path;
      draw();
    },
    /** What to plot until the user chooses: the number that was sent last, if there is one. */
    firstPath() {
      const own = [...readings].filter(([path, { value }]) => isNumber(value) && !path.startsWith("%40"));
      return (own.sort(([, a], [, b]) => b.time - a.time)[0] ?? [...readings][0])?.[0];
    },
  };
}
