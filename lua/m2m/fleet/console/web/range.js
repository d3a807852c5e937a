// The range of time that a history covers, and the controls that choose it.

import { button, element, setCurrent } from "./dom.js";
import { now } from "./format.js";
import { changed } from "./route.js";

/** @typedef {import("./route.js").Query} Query */
/** @typedef {{from: number, to: number, preset?: string}} Range a preset ends now, and moves on */

const PRESETS = new Map([
  ["15m", 900], ["1h", 3600], ["6h", 21600], ["24h", 86400], ["7d", 604800], ["30d", 2592000],
]);
const DEFAULT_PRESET = "24h";
const YEAR_10000 = 253402300800;

/**
 * @param {Query} query
 * @returns {Range}
 */
export function rangeOf(query) {
  const [from, to] = [Number(query.from), Number(query.to)];
  if (from >= 0 && from < to && to < YEAR_10000) return { from, to };
  const preset = query.range && PRESETS.has(query.range) ? query.range : DEFAULT_PRESET;
  const end = Math.ceil(now()) + 1;
  return { from: end - Number(PRESETS.get(preset)), to: end, preset };
}

/**
 * @param {number} time
 * @returns {string} as a datetime-local input wants it
 */
function localText(time) {
  const offset = new Date(time * 1000).getTimezoneOffset() * 60;
  return new Date((time - offset) * 1000).toISOString().slice(0, "2000-01-01T00:00".length);
}

function customForm() {
  const moment = { type: "datetime-local", required: true, min: "1970-01-02T00:00", max: "9999-01-01T00:00" };
  const [from, to] = [element("input", moment), element("input", moment)];
  const node = element("form", { class: "fields", hidden: true },
    element("label", {}, "From", from), element("label", {}, "To", to), element("button", {}, "Show"));
  node.addEventListener("input", () => {
    to.setCustomValidity(to.value > from.value ? "" : "The end must be after the start.");
  });
  node.addEventListener("submit", (event) => {
    event.preventDefault();
    const [start, end] = [from, to].map((input) => String(Date.parse(input.value) / 1000));
    location.hash = changed({ range: undefined, from: start, to: end });
  });
  return { node, from, to };
}

export function rangePicker() {
  const links = [...PRESETS.keys()].map((preset) => element("a", {}, preset));
  const form = customForm();
  const custom = button("Custom", () => expand(form.node.hidden));

  /** @param {boolean} isOpen */
  function expand(isOpen) {
    form.node.hidden = !isOpen;
    custom.setAttribute("aria-expanded", String(isOpen));
  }

  return {
    node: element("div", { class: "choices", role: "group", "aria-label": "Range" }, ...links, custom),
    form: form.node,
    /** @param {Range} range */
    show({ from, to, preset }) {
      for (const link of links) {
        link.href = changed({ range: link.text, from: undefined, to: undefined });
        setCurrent(link, link.text === preset);
      }
      setCurrent(custom, !preset);
      expand(!preset);
      form.from.value = localText(from);
      form.to.value = localText(to);
      form.to.setCustomValidity("");
    },
  };
}
