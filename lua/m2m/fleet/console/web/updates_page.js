// Script updates, and how far each has come on each of its devices.

import { call } from "./api.js";
import { element, keyedList, setBadge, setText, table } from "./dom.js";
import { counted, setAge } from "./format.js";
import { keepPolling, successive } from "./live.js";
import { keyOf, textOf } from "./names.js";
import { pager } from "./pager.js";
import { withQuery } from "./route.js";

/** @typedef {import("./names.js").Name} Name */
/** @typedef {{device: Name, state: string, reason?: Name}} Target */
/** @typedef {{id: number, version: number, name?: Name, created: number, devices: Target[]}} Update */

const PAGE_SIZE = "10";
const MAX_TARGETS = 200;
// What needs attention comes first.
const STATES = ["failed", "rolled_back", "trial", "sending", "queued", "confirmed"];

/** @param {Target} target */
function targetRow({ device }) {
  const [state, reason] = [element("span"), element("td", { class: "muted" })];
  const link = element("a", { href: `#/devices/${keyOf(device)}` }, textOf(device));
  return {
    node: element("tr", {}, element("th", { scope: "row" }, link), element("td", {}, state), reason),
    /** @param {Target} target */
    show(target) {
      setBadge(state, target.state);
      setText(reason, textOf(target.reason ?? ""));
    },
  };
}

/** @param {Update} update */
function updateCard({ version, name, created }) {
  const [age, summary, rows] = [element("time", { class: "muted" }), element("summary"), element("tbody")];
  const counts = STATES.map((state) => element("span", { class: "badge", "data-state": state }));
  const showRows = keyedList(rows, (/** @type {Target} */ target) => keyOf(target.device), targetRow);
  const title = name ? `${textOf(name)}, version ${version}` : `Version ${version}`;
  setAge(age, created);
  return {
    node: element("section", { class: "card update" },
      element("header", {}, element("h2", {}, title), age),
      element("p", { class: "facts" }, ...counts),
      element("details", {}, summary, table(["Device", "State", "Reason"], rows))),
    /** @param {Update} update */
    show({ devices }) {
      const groups = STATES.map((state) => devices.filter((target) => target.state === state));
      groups.forEach(({ length }, index) => {
        counts[index].hidden = length === 0;
        setText(counts[index], `${length.toLocaleString()} ${STATES[index].replace("_", " ")}`);
      });
      const part = devices.length > MAX_TARGETS ? `${MAX_TARGETS} of ` : "";
      setText(summary, part + counted(devices.length, "device"));
      showRows(groups.flat().slice(0, MAX_TARGETS));
    },
  };
}

/**
 * @param {AbortSignal} signal
 * @returns {import("./main.js").Page}
 */
export function updatesPage(signal) {
  const [list, pages, nextSignal] = [element("div", { class: "stack" }), pager(), successive(signal)];
  const showCards = keyedList(list, (/** @type {Update} */ update) => String(update.id), updateCard);
  const none = element("section", { class: "card", hidden: true },
    element("h2", {}, "No updates yet"),
    element("p", {}, "Sign a script with ", element("code", {}, "m2m sign"),
      ", and send the package to chosen devices with ", element("code", {}, "POST /api/v1/updates"),
      ". Each device's outcome then shows here."));
  return {
    title: "Updates",
    nodes: [element("h1", { tabindex: "-1" }, "Updates"), none, list, pages.node],
    show({ after }) {
      keepPolling(nextSignal(), async (attempt) => {
        const path = withQuery("updates", { after, limit: PAGE_SIZE });
        const { items, next } = await call(path, { signal: attempt });
        none.hidden = items.length > 0 || Boolean(after);
        showCards(items);
        pages.show(next);
      });
    },
  };
}
