// The list of devices, with its search.

import { call } from "./api.js";
import { element, keyedList, setBadge, setText, table } from "./dom.js";
import { counted, setAge } from "./format.js";
import { keepPolling, successive } from "./live.js";
import { keyOf, labelOf, textOf } from "./names.js";
import { pager } from "./pager.js";
import { withQuery } from "./route.js";
import { welcome } from "./welcome.js";

/** @typedef {import("./api.js").Device} Device */

const PAGE_SIZE = "50";
const TYPING_PAUSE_MS = 200;

/** @param {Device} device */
function deviceRow({ id }) {
  const [state, seen, waiting] = [element("span"), element("time"), element("td")];
  const link = element("a", { href: `#/devices/${keyOf(id)}` }, textOf(id));
  return {
    node: element("tr", {},
      element("th", { scope: "row" }, link), element("td", {}, state), element("td", {}, seen), waiting),
    /** @param {Device} device */
    show(device) {
      setBadge(state, device.connected ? "connected" : "away");
      setAge(seen, device.last_seen);
      setText(waiting, device.commands_waiting ? String(device.commands_waiting) : "–");
    },
  };
}

/** @param {AbortSignal} signal */
function searchBox(signal) {
  const input = element("input",
    { type: "search", "aria-label": "Search devices", placeholder: "Search devices" });
  let [timer, submitted] = [0, ""];
  function submit() {
    submitted = keyOf(input.value);
    location.replace(withQuery("#/", { search: submitted }));
  }
  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(submit, TYPING_PAUSE_MS);
  });
  signal.addEventListener("abort", () => clearTimeout(timer));
  return {
    node: input,
    /** @param {string} sought from the address; if it came from here, the user may have typed on */
    show(sought) {
      if (sought !== submitted) input.value = labelOf(sought);
      submitted = sought;
    },
  };
}

/**
 * @param {AbortSignal} signal
 * @returns {import("./main.js").Page}
 */
export function devicesPage(signal) {
  const [search, pages, nextSignal] = [searchBox(signal), pager(), successive(signal)];
  const [rows, help] = [element("tbody"), element("div")];
  const summary = element("p", { class: "muted", role: "status" }, "Loading…");
  const list = element("div", { class: "card devices", hidden: true },
    table(["Device", "State", "Last seen", "Commands waiting"], rows));
  const showRows = keyedList(rows, (/** @type {Device} */ device) => keyOf(device.id), deviceRow);

  /**
   * @param {import("./route.js").Query} query
   * @param {AbortSignal} attempt
   */
  async function load({ search: sought, after }, attempt) {
    const path = withQuery("devices", { search: sought, after, limit: PAGE_SIZE });
    const { items, next } = await call(path, { signal: attempt });
    const isFleetEmpty = items.length === 0 && !sought && !after;
    if (!isFleetEmpty) help.replaceChildren();
    else if (!help.firstChild) help.append(welcome((await call("info", { signal: attempt })).addresses));
    showRows(items);
    pages.show(next);
    list.hidden = items.length === 0;
    search.node.hidden = isFleetEmpty;
    const scope = `${sought ? ` matching “${labelOf(sought)}”` : ""}${after || next ? " on this page" : ""}`;
    setText(summary, isFleetEmpty ? "None yet" : counted(items.length, "device") + scope);
  }

  return {
    title: "Devices",
    nodes: [
      element("header", { class: "title" },
        element("div", {}, element("h1", { tabindex: "-1" }, "Devices"), summary), search.node),
      list, pages.node, help,
    ],
    show(query) {
      search.show(query.search ?? "");
      keepPolling(nextSignal(), (attempt) => load(query, attempt));
    },
  };
}
