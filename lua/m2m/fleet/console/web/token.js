// Asks for the server's token, and keeps it for as long as the tab lives.

import { byId } from "./dom.js";

const STORED = "m2m-token";
const dialog = /** @type {HTMLDialogElement} */ (byId("token-dialog"));
const input = /** @type {HTMLInputElement} */ (byId("token"));
const forget = byId("forget-token");

/** A browser that blocks site data throws here; the token then lasts until the page is loaded again. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return undefined;
  }
}

export let token = storage()?.getItem(STORED) ?? "";

/** @type {(() => void)[]} */
const waiting = [];

/**
 * @param {string} refused the token that a request carried
 * @returns {Promise<void>} once there is another to try
 */
export async function replaceToken(refused) {
  if (refused !== token) return;
  if (!dialog.open) {
    byId("token-problem").textContent = refused ? "The server refused that token." : "";
    dialog.showModal();
  }
  await new Promise((resolve) => waiting.push(() => resolve(undefined)));
}

byId("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  token = input.value.trim();
  input.value = "";
  storage()?.setItem(STORED, token);
  forget.hidden = false;
  for (const resume of waiting.splice(0)) resume();
  dialog.close();
});

// Nothing works without the token, so Escape leads back here.
dialog.addEventListener("close", () => {
  if (waiting.length > 0 && !dialog.open) dialog.showModal();
});

forget.hidden = !token;
forget.addEventListener("click", () => {
  storage()?.removeItem(STORED);
  location.reload();
});
