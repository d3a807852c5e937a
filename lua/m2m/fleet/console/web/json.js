// JSON with every digit kept: JSON.parse alone rounds 64-bit integers, and makes 1 of 1.0.

/** A number that JavaScript would write differently. */
class Exact {
  /** @param {string} digits */
  constructor(digits) {
    this.digits = digits;
  }

  valueOf() {
    return Number(this.digits);
  }

  toString() {
    return this.digits;
  }
}

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/g;

/**
 * @param {any} tagged in which each string starts with "s", and each number is a string after "n"
 * @returns {any}
 */
function untag(tagged) {
  if (typeof tagged === "string") {
    const text = tagged.slice(1);
    if (tagged[0] === "s") return text;
    return String(Number(text)) === text ? Number(text) : new Exact(text);
  }
  if (tagged === null || typeof tagged !== "object") return tagged;
  if (Array.isArray(tagged)) return tagged.map(untag);
  // With no prototype, "__proto__" is a key like any other.
  const map = Object.create(null);
  for (const [key, member] of Object.entries(tagged)) map[key.slice(1)] = untag(member);
  return map;
}

/**
 * @param {string} text
 * @returns {any}
 * @throws {SyntaxError}
 */
export function parse(text) {
  JSON.parse(text); // tagging would let a number pass for a key, and shift the positions in errors
  return untag(JSON.parse(text.replace(STRING_OR_NUMBER,
    (token) => (token[0] === '"' ? `"s${token.slice(1)}` : `"n${token}"`))));
}

/** @param {unknown} value */
export function isNumber(value) {
  return typeof value === "number" || value instanceof Exact;
}

/** @param {unknown} value */
export function isMap(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !isNumber(value);
}

/**
 * @param {any} value
 * @returns {string}
 */
export function stringify(value) {
  if (Array.isArray(value)) return `[${value.map(stringify).join(", ")}]`;
  if (!isMap(value)) return isNumber(value) ? String(value) : JSON.stringify(value);
  const members = Object.entries(value)
    .map(([key, member]) => `${JSON.stringify(key)}: ${stringify(member)}`);
  return `{${members.join(", ")}}`;
}
