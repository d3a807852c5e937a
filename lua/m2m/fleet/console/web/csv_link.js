// A link to a CSV export. A plain link cannot carry a token, so with one the file is fetched first.

import { request } from "./api.js";
import { element } from "./dom.js";
import { token } from "./token.js";

const KEPT_MS = 60000;

/**
 * @param {string} path
 * @param {string} name
 */
async function save(path, name) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEPT_MS);
}

/** @param {(error: unknown) => void} onFailure */
export function csvLink(onFailure) {
  const node = element("a", { class: "button", "aria-label": "Download CSV" }, "CSV");
  let target = "";
  node.addEventListener("click", (event) => {
    if (!token) return;
    event.preventDefault();
    save(target, node.download).catch(onFailure);
  });
  return {
    node,
    /**
     * @param {string} path below /api/v1/
     * @param {string} name
     */
    point(path, name) {
      target = path;
      node.href = `api/v1/${path}`;
      node.download = `${name.replace(/[^\w.-]+/g, "_")}.csv`;
    },
  };
}
