// Links between the pages of a list. Cursors only lead forward; Back leads the other way.

import { element } from "./dom.js";
import { keyOf } from "./names.js";
import { changed, currentRoute } from "./route.js";

export function pager() {
  const first = element("a", { class: "button" }, "First page");
  const next = element("a", { class: "button" }, "Next page");
  const node = element("nav", { class: "pager", "aria-label": "Pages", hidden: true }, first, next);
  // The link may be gone from the page that it leads to, and the new rows start at the top.
  for (const link of [first, next]) {
    link.addEventListener("click", () => document.querySelector("h1")?.focus());
  }
  return {
    node,
    /** @param {string | null} cursor of the next page */
    show(cursor) {
      first.href = changed({ after: undefined });
      first.hidden = !currentRoute().query.after;
      next.href = changed({ after: keyOf(cursor ?? "") });
      next.hidden = !cursor;
      node.hidden = first.hidden && next.hidden;
    },
  };
}
