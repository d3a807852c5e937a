// Keeps a page up to date: starts its work again after a failure, and says so meanwhile.

import { anyOf, explain } from "./api.js";
import { byId, setText } from "./dom.js";

const FIRST_RETRY = 0.5;
const SLOWEST_RETRY = 5;
const POLL_PERIOD = 2;

/**
 * Ends early if the signal is aborted.
 * @param {number} seconds
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export function sleep(seconds, signal) {
  return new Promise((resolve) => {
    const timer = setTimeout(wake, signal.aborted ? 0 : seconds * 1000);
    function wake() {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    }
    signal.addEventListener("abort", wake);
  });
}

/** @param {string} text empty if all is well */
function showTrouble(text) {
  setText(byId("trouble"), text);
  document.body.classList.toggle("stale", text !== "");
}

/**
 * A hidden tab does no work: a browser gives all tabs only six connections to one server.
 * @param {AbortSignal} signal ends it
 * @param {(signal: AbortSignal, succeeded: () => void) => Promise<unknown>} work runs until it fails
 */
export async function keepLive(signal, work) {
  let delay = FIRST_RETRY;
  function succeeded() {
    delay = FIRST_RETRY;
    showTrouble("");
  }
  while (!signal.aborted) {
    const attempt = new AbortController();
    const ended = anyOf(signal, attempt.signal);
    document.addEventListener("visibilitychange", () => attempt.abort(), { signal: ended });
    try {
      await (document.hidden ? sleep(3600, ended) : work(ended, succeeded));
    } catch (error) {
      if (ended.aborted) continue;
      showTrouble(`${explain(error)} What you see may be out of date. Trying again…`);
      attempt.abort();
      await sleep(delay, signal);
      delay = Math.min(delay * 2, SLOWEST_RETRY);
    } finally {
      attempt.abort();
    }
  }
}

/**
 * For pages about the whole fleet, whose stream of events would carry every value of every device.
 * @param {AbortSignal} signal
 * @param {(signal: AbortSignal) => Promise<void>} load
 */
export function keepPolling(signal, load) {
  keepLive(signal, async (attempt, succeeded) => {
    while (!attempt.aborted) {
      await load(attempt);
      succeeded();
      await sleep(POLL_PERIOD, attempt);
    }
  });
}

/**
 * @param {AbortSignal} signal
 * @returns {() => AbortSignal} gives a new signal, and aborts the one that it gave before
 */
export function successive(signal) {
  let latest = new AbortController();
  return () => {
    latest.abort();
    latest = new AbortController();
    return anyOf(signal, latest.signal);
  };
}
