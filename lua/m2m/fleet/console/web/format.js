// Values and times as people read them.

import { stringify } from "./json.js";
import { visible } from "./names.js";
import { setText } from "./dom.js";

/** @type {[string, number][]} */
const UNITS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

let serverLead = 0;

/**
 * Ages and ranges follow the server's clock, since a phone's may be wrong.
 * @param {string | null} date an HTTP Date header, which is in whole seconds
 */
export function noteServerTime(date) {
  const lead = (Date.parse(date ?? "") - Date.now()) / 1000;
  if (!Number.isNaN(lead)) serverLead = Math.abs(lead) > 5 ? lead : 0;
}

export function now() {
  return Date.now() / 1000 + serverLead;
}

/**
 * Strings keep their quotes, so that "70" and 70 can be told apart.
 * @param {unknown} value
 * @param {number} [room] in characters
 */
export function valueText(value, room = 2000) {
  const text = stringify(value);
  return visible(text.length > room ? `${text.slice(0, room)}…` : text);
}

/** @param {number} time in POSIX seconds; a device can send one that no calendar has */
export function momentText(time) {
  const date = new Date(time * 1000);
  return Number.isNaN(date.getTime()) ? String(time) : MOMENT.format(date);
}

/** @param {number} time */
function ageText(time) {
  const age = now() - time;
  if (Math.abs(age) < 5) return "just now";
  const [unit, size] = UNITS.find(([, seconds]) => Math.abs(age) >= seconds) ?? UNITS[0];
  const amount = `${Math.floor(Math.abs(age) / size)} ${unit}`;
  return age > 0 ? `${amount} ago` : `in ${amount}`;
}

/**
 * @param {HTMLTimeElement} node
 * @param {number | null | undefined} time
 */
export function setAge(node, time) {
  if (time) node.dataset.time = String(time);
  else delete node.dataset.time;
  node.title = time ? momentText(time) : "";
  setText(node, time ? ageText(time) : "never");
}

export function refreshAges() {
  for (const node of document.querySelectorAll("time")) {
    if (node.dataset.time) setText(node, ageText(Number(node.dataset.time)));
  }
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {number} count of booleans
 * @param {number} sum of them, as 0 or 1
 */
export function shareText(count, sum) {
  return `${counted(count, "value")}, ${Math.round(sum).toLocaleString()} true`;
}
