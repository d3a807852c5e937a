// Shows the page that the address names.

import { devicePage } from "./device_page.js";
import { devicesPage } from "./devices_page.js";
import { byId, setCurrent } from "./dom.js";
import { refreshAges } from "./format.js";
import { successive } from "./live.js";
import { currentRoute } from "./route.js";
import { updatesPage } from "./updates_page.js";

/**
 * @typedef {object} Page
 * @property {string} title
 * @property {Node[]} nodes
 * @property {(query: import("./route.js").Query) => void} show runs at first, and at each new query
 */

const nextSignal = successive(new AbortController().signal);

/** @type {{name: string, page: Page} | undefined} */
let shown;

/** @param {import("./route.js").Route} route */
function open({ section, device }) {
  const signal = nextSignal();
  const isUpdates = section === "updates";
  const page = isUpdates ? updatesPage(signal) : device ? devicePage(device, signal) : devicesPage(signal);
  document.title = `${page.title} · m2m fleet`;
  setCurrent(byId("to-devices"), !isUpdates);
  setCurrent(byId("to-updates"), isUpdates);
  byId("page").replaceChildren(...page.nodes);
  if (shown) document.querySelector("h1")?.focus();
  return page;
}

function navigate() {
  const route = currentRoute();
  const name = `${route.section}/${route.device}`;
  if (shown?.name !== name) shown = { name, page: open(route) };
  shown.page.show(route.query);
}

addEventListener("hashchange", navigate);
setInterval(refreshAges, 1000);
navigate();
