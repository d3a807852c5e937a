// The form that writes a value or runs a command.

import { Failure } from "./api.js";
import { element, setText } from "./dom.js";
import { isMap, parse } from "./json.js";

/** @typedef {{path: string, value: unknown} | {path: string, args: object}} Message */

/** @param {string} text */
function parseTyped(text) {
  try {
    return parse(text);
  } catch (error) {
    throw new Failure(`That is not valid JSON: ${/** @type {Error} */ (error).message}.`);
  }
}

/**
 * @param {string} path
 * @param {string} text JSON, or else plain text if it does not start as JSON does
 * @returns {Message}
 */
function write(path, text) {
  const isJson = /^\s*(["[{]|(true|false|null|-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?)\s*$)/.test(text);
  return { path, value: isJson ? parseTyped(text) : text };
}

/**
 * @param {string} path
 * @param {string} text
 * @returns {Message}
 */
function run(path, text) {
  const args = parseTyped(text.trim() || "{}");
  if (!isMap(args)) throw new Failure('Arguments must be a JSON object, such as {"seconds": 3}.');
  return { path, args };
}

const MODES = [
  {
    name: "Write a value", field: "Value", action: "Write", required: true, message: write,
    hint: 'A number, true, false, text or JSON. Quotes make text of anything: "70".',
  },
  {
    name: "Run a command", field: "Arguments", action: "Run", required: false, message: run,
    hint: 'A JSON object, such as {"seconds": 3}, or nothing.',
  },
];

/** @param {import("./commands_card.js").Send} send */
export function commandForm(send) {
  const plain = { autocomplete: "off", autocapitalize: "off", spellcheck: "false", class: "value" };
  const path = element("input", { ...plain, name: "path", required: true });
  const value = element("input", { ...plain, name: "value", "aria-describedby": "command-hint" });
  const [field, submit] = [element("span"), element("button", { class: "primary" })];
  const hint = element("p", { class: "muted", id: "command-hint" });
  const outcome = element("p", { class: "outcome", role: "status" });
  let [mode, suggested] = [MODES[0], ""];

  /** @param {typeof mode} chosen */
  function setMode(chosen) {
    mode = chosen;
    value.required = mode.required;
    setText(field, mode.field);
    setText(submit, mode.action);
    setText(hint, mode.hint);
  }

  const radios = MODES.map((each) => {
    const radio = element("input", { type: "radio", name: "mode", checked: each === mode });
    radio.addEventListener("change", () => setMode(each));
    return element("label", {}, radio, each.name);
  });
  const node = element("form", { class: "stack" },
    element("div", { class: "modes", role: "radiogroup", "aria-label": "What to send" }, ...radios),
    element("div", { class: "fields" },
      element("label", {}, "Path", path), element("label", {}, field, value), submit),
    hint, outcome);
  node.addEventListener("submit", (event) => {
    event.preventDefault();
    try {
      send(mode.message(path.value.trim(), value.value), outcome);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      outcome.dataset.state = "failed";
      setText(outcome, error.message);
    }
  });
  setMode(mode);
  return {
    node,
    /** @param {string} text a path to write, unless the user has begun on another */
    suggest(text) {
      if (mode === MODES[0] && path.value === suggested && !value.value) path.value = suggested = text;
    },
  };
}
