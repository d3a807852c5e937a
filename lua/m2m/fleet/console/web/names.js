// Ids and paths may be any bytes, so the console holds each as a key: its percent-encoded form.

/** @typedef {string | {hex: string}} Name as the API gives it; hex if it is not UTF-8 */

const UNSEEN = /[\p{Cc}\u200e\u200f\u202a-\u202e\u2066-\u2069]/gu;

/** @param {Name} name */
export function keyOf(name) {
  if (typeof name === "string") return encodeURIComponent(name);
  return name.hex.replace(/[0-9a-f]{2}/gi, (digits) => {
    const byte = parseInt(digits, 16);
    return byte < 128 ? encodeURIComponent(String.fromCharCode(byte)) : `%${digits.toUpperCase()}`;
  });
}

/** @param {string} text from the address bar, where only some characters may be encoded */
export function canonicalKey(text) {
  return text.replace(/%([0-9a-f]{2})|[^]/giu, (match, hex) => keyOf(hex ? { hex } : match));
}

/**
 * Spells out control characters, and those that would reorder the text around them.
 * @param {string} text
 */
export function visible(text) {
  return text.replace(UNSEEN, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** @param {string} key */
export function labelOf(key) {
  try {
    return visible(decodeURIComponent(key));
  } catch {
    return visible(decodeURIComponent(key.replace(/%([89A-F].)/g, "\\x$1")));
  }
}

/** @param {Name} name or any other text from a device */
export function textOf(name) {
  return labelOf(keyOf(name));
}
