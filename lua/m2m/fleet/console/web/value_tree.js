// Readings as nested lists, with a link for each that chooses it.

import { element, keyedList, setCurrent, setText } from "./dom.js";
import { setAge, valueText } from "./format.js";
import { labelOf } from "./names.js";
import { changed } from "./route.js";

/** @typedef {import("./api.js").Reading} Reading */
/** @typedef {{name: string, path: string, reading?: Reading, below?: Map<string, Entry>}} Entry */

const MAX_LEVELS = 5;
const VALUE_ROOM = 80;
const ORDER = new Intl.Collator(undefined, { numeric: true });

/**
 * A path can have both a value and paths below it, so a branch's own path ends with its dot.
 * @param {Map<string, Reading>} readings by the key of their path
 */
function nest(readings) {
  /** @type {Map<string, Entry>} */
  const root = new Map();
  for (const [path, reading] of readings) {
    const names = path.split(".");
    const leaf = names.splice(Math.min(names.length, MAX_LEVELS) - 1).join(".");
    let [level, branch] = [root, ""];
    for (const name of names) {
      branch += `${name}.`;
      const below = level.get(`/${branch}`)?.below ?? new Map();
      level.set(`/${branch}`, { name, path: `/${branch}`, below });
      level = below;
    }
    level.set(path, { name: leaf, path, reading });
  }
  return root;
}

/**
 * Values come before branches, and the agent's own branches last.
 * @param {Entry} entry
 */
function rank({ name, below }) {
  return below ? 1 + Number(name.startsWith("%40")) : 0;
}

/**
 * @param {Entry} a
 * @param {Entry} b
 */
function compare(a, b) {
  return rank(a) - rank(b) || ORDER.compare(a.name, b.name);
}

export function valueTree() {
  /** @type {string | undefined} */
  let selected;

  /** @param {Entry} entry */
  function leafRow({ name, path }) {
    const [value, age] = [element("span", { class: "value" }), element("time", { class: "muted" })];
    const link = element("a", { title: labelOf(path) },
      element("span", { class: "name" }, labelOf(name)), value, age);
    return {
      node: element("li", {}, link),
      /** @param {Entry} entry */
      show({ reading }) {
        link.href = changed({ path });
        setCurrent(link, path === selected);
        setText(value, valueText(reading?.value, VALUE_ROOM));
        setAge(age, reading?.time);
      },
    };
  }

  /** @param {Entry} entry */
  function branchRow({ name }) {
    const level = levelList();
    const summary = element("summary", {}, labelOf(name) || "(no name)");
    return {
      node: element("li", {}, element("details", { open: true }, summary, level.node)),
      show: (/** @type {Entry} */ entry) => level.show(entry.below ?? new Map()),
    };
  }

  /** @returns {{node: HTMLElement, show: (entries: Map<string, Entry>) => void}} */
  function levelList() {
    const node = element("ul");
    const showRows = keyedList(node, (/** @type {Entry} */ entry) => entry.path,
      (entry) => (entry.below ? branchRow(entry) : leafRow(entry)));
    return {
      node,
      show: (entries) => showRows([...entries.values()].sort(compare)),
    };
  }

  const top = levelList();
  return {
    node: element("div", { class: "tree" }, top.node),
    /**
     * @param {Map<string, Reading>} readings
     * @param {string | undefined} chosen
     */
    show(readings, chosen) {
      selected = chosen;
      top.show(nest(readings));
    },
  };
}
