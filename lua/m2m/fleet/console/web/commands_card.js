// Sends commands to a device, and follows its recent ones to their outcome.

import { Failure, call, devicePath, explain } from "./api.js";
import { commandForm } from "./command_form.js";
import { button, card, element, keyedList, setBadge, setText } from "./dom.js";
import { setAge, valueText } from "./format.js";
import { stringify } from "./json.js";
import { labelOf, textOf } from "./names.js";

/** @typedef {import("./api.js").Command} Command */
/** @typedef {(message: import("./command_form.js").Message, outcome: HTMLElement) => Promise<void>} Send */

const RECENT = 10;
const BODY_ROOM = 160;
const STATES = new Map([
  ["queued", "Queued until the device takes it"], ["sent", "Sent, and waiting for the answer"],
  ["done", "Done"], ["failed", "Failed"], ["expired", "Expired"],
]);

/** @param {Command} command */
function detailOf({ reason, result }) {
  const detail = reason ?? result ?? "";
  return typeof detail === "string" ? textOf(detail) : valueText(detail);
}

/**
 * @param {HTMLElement} outcome
 * @param {string} state
 * @param {string} text
 */
function tell(outcome, state, text) {
  outcome.dataset.state = state;
  setText(outcome, text);
}

function randomKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

/**
 * @param {Command} command
 * @param {() => void} onCancel
 */
function commandRow({ path, body, created }, onCancel) {
  const [state, detail] = [element("span"), element("p", { class: "muted" })];
  const age = element("time", { class: "muted" });
  const cancel = button("Cancel", onCancel);
  const what = element("p", { class: "value" },
    textOf(path), " ", element("span", { class: "muted" }, valueText(body, BODY_ROOM)));
  cancel.setAttribute("aria-label", `Cancel ${what.textContent}`);
  setAge(age, created);
  return {
    node: element("li", {}, state, element("div", {}, what, detail), cancel, age),
    /** @param {Command} command */
    show(command) {
      setBadge(state, command.state);
      setText(detail, detailOf(command));
      cancel.hidden = command.state !== "queued" && command.state !== "sent";
    },
  };
}

/** @param {string} device its key */
export function commandsCard(device) {
  const form = commandForm(send);
  const list = element("ul", { class: "recent", tabindex: "-1", "aria-label": "Recent commands" });
  const problem = element("p", { class: "problem", role: "alert" });
  const showRows = keyedList(list, (/** @type {Command} */ command) => String(command.id),
    (command) => commandRow(command, () => cancel(command.id)));
  /** @type {Command[]} newest first */
  let recent = [];
  /** @type {Map<HTMLElement, number>} the command whose outcome each element tells */
  const followed = new Map();
  /** @type {Map<string, string>} for each message with no answer yet, the key that makes a repeat harmless */
  const keys = new Map();

  /** @param {Command} command */
  function take(command) {
    recent = [command, ...recent.filter(({ id }) => id !== command.id)]
      .sort((a, b) => b.id - a.id).slice(0, RECENT);
    showRows(recent);
    const text = [STATES.get(command.state), detailOf(command)].filter(Boolean).join(": ");
    for (const [outcome, id] of followed) if (id === command.id) tell(outcome, command.state, text);
  }

  /** @type {Send} */
  async function send(message, outcome) {
    const text = stringify(message);
    const key = keys.get(text) ?? randomKey();
    keys.set(text, key);
    followed.delete(outcome);
    tell(outcome, "queued", "Sending…");
    try {
      const body = { ...message, key };
      const command = await call(`${devicePath(device)}/commands`, { method: "POST", body });
      keys.delete(text);
      followed.set(outcome, command.id);
      take(recent.find(({ id }) => id === command.id) ?? command); // its events may have come first
    } catch (error) {
      const advice = error instanceof Failure ? "" : " Send it again: it will not run twice.";
      tell(outcome, "failed", explain(error) + advice);
    }
  }

  /** @param {number} id */
  function cancel(id) {
    list.focus({ preventScroll: true });
    setText(problem, "");
    call(`commands/${id}`, { method: "DELETE" }).catch((error) => setText(problem, explain(error)));
  }

  return {
    node: card("Commands", [], form.node, problem, list),
    send,
    take,
    /** @param {string} path its key */
    suggest: (path) => form.suggest(labelOf(path)),
    /** @param {AbortSignal} signal */
    async load(signal) {
      (await call(`${devicePath(device)}/commands?limit=${RECENT}`, { signal })).items.forEach(take);
    },
  };
}
