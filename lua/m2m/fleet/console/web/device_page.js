// One device: joins its values, history and commands to its stream of events.

import { Failure, call, devicePath, openEvents } from "./api.js";
import { commandsCard } from "./commands_card.js";
import { element, setBadge, setText } from "./dom.js";
import { setAge } from "./format.js";
import { historyCard } from "./history_card.js";
import { keepLive, sleep } from "./live.js";
import { labelOf } from "./names.js";
import { currentRoute } from "./route.js";
import { valuesCard } from "./values_card.js";

/** @typedef {import("./api.js").Device} Device */

const CHECK_PERIOD = 10;
const UNKNOWN_PERIOD = 2;

/** @param {Device["security"]} security */
function securityText(security) {
  if (!security || security.kind === "none") return "Unsigned";
  if (security.kind === "registration") return "Waiting for its key";
  return security.cipher && security.cipher !== "none" ? "Signed and encrypted" : "Signed";
}

/** @param {string} device its key */
function heading(device) {
  const [state, seen, security] = [element("span"), element("time"), element("span")];
  const facts = element("p", { class: "facts muted", hidden: true },
    element("span", { role: "status" }, state), element("span", {}, "Last seen ", seen), security);
  return {
    node: element("header", { class: "title" }, element("h1", { tabindex: "-1" }, labelOf(device)), facts),
    /** @param {Device} known or an event, which has no security */
    show(known) {
      facts.hidden = false;
      setBadge(state, known.connected ? "connected" : "away");
      setAge(seen, known.last_seen);
      if ("id" in known) setText(security, securityText(known.security));
    },
  };
}

/**
 * @param {string} device
 * @param {AbortSignal} signal
 * @returns {Promise<Device | undefined>}
 */
async function find(device, signal) {
  try {
    return await call(devicePath(device), { signal });
  } catch (error) {
    if (error instanceof Failure && error.status === 404) return undefined;
    throw error;
  }
}

/**
 * @param {string} device its key
 * @param {AbortSignal} signal
 * @returns {import("./main.js").Page}
 */
export function devicePage(device, signal) {
  const title = heading(device);
  const commands = commandsCard(device);
  const values = valuesCard(device, signal, commands.send);
  const history = historyCard(device, signal);
  const notice = element("p", { class: "muted", role: "status" });
  const cards = element("div", { class: "device", hidden: true }, values.node, history.node, commands.node);
  /** @type {string | undefined} */
  let firstPath;
  /** @type {string | undefined} */
  let namedPath;

  function choose() {
    const { query } = currentRoute();
    firstPath ??= values.firstPath();
    const path = query.path ?? firstPath;
    values.select(path);
    history.show(path, query);
    if (query.path) commands.suggest(query.path);
  }

  /** @param {AbortSignal} attempt */
  async function check(attempt) {
    const known = await find(device, attempt);
    cards.hidden = !known;
    setText(notice, known ? "" : "The server knows no such device. It will show here once it connects.");
    if (known) title.show(known);
    return known;
  }

  /** @param {AsyncIterable<any>} events */
  async function follow(events) {
    for await (const event of events) {
      if (event.type === "device") title.show(event);
      if (event.type === "command") commands.take(event.command);
      if (event.type !== "values") continue;
      values.take(event.values);
      history.take(event.values);
      if (!firstPath) choose();
    }
  }

  /**
   * A stream does not notice a server that has gone without a word.
   * @param {AbortSignal} attempt
   */
  async function keepChecking(attempt) {
    do await sleep(CHECK_PERIOD, attempt);
    while (await check(attempt));
  }

  /** @type {Parameters<keepLive>[1]} */
  async function work(attempt, succeeded) {
    if (!await check(attempt)) {
      succeeded();
      return sleep(UNKNOWN_PERIOD, attempt);
    }
    const events = await openEvents(device, attempt);
    await Promise.all([values.load(attempt), commands.load(attempt), check(attempt)]);
    succeeded();
    choose();
    return Promise.race([follow(events), keepChecking(attempt)]);
  }

  keepLive(signal, work);
  return {
    title: labelOf(device),
    nodes: [title.node, notice, cards],
    show({ path }) {
      const isNew = path && path !== namedPath;
      namedPath = path;
      if (cards.hidden) return;
      choose();
      if (isNew) history.reveal();
    },
  };
}
