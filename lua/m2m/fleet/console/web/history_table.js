// One path's values in a range of time as a table, newest first, a page at a time.

import { button, element, table } from "./dom.js";
import { momentText, valueText } from "./format.js";

/** @typedef {{items: {time: number, value: unknown}[], next: string | null}} Rows */

/** @param {(cursor: string) => void} loadOlder */
export function historyTable(loadOlder) {
  const body = element("tbody");
  let cursor = "";
  const older = button("Show older", () => {
    node.focus({ preventScroll: true }); // the button goes with the last page
    loadOlder(cursor);
  });
  const node = element("div",
    { class: "rows", tabindex: "0", role: "group", "aria-label": "Values, newest first", hidden: true },
    table(["Time", "Value"], body), older);

  /** @param {Rows} rows */
  function append({ items, next }) {
    body.append(...items.map(({ time, value }) =>
      element("tr", {},
        element("td", {}, momentText(time)), element("td", { class: "value" }, valueText(value)))));
    cursor = next ?? "";
    older.hidden = !next;
  }

  return {
    node,
    append,
    /** @param {Rows} rows */
    show(rows) {
      body.replaceChildren();
      append(rows);
    },
  };
}
