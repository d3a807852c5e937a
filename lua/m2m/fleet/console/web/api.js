// Requests to the server's REST API, and its stream of events.

import { noteServerTime } from "./format.js";
import { parse, stringify } from "./json.js";
import { replaceToken, token } from "./token.js";

/** @typedef {import("./names.js").Name} Name */
/**
 * @typedef {{id: Name, last_seen?: number, connected: boolean, commands_waiting: number,
 *   security?: {kind: string, auth?: string, cipher?: string}}} Device
 */
/** @typedef {{path: Name, time: number, value: unknown}} Reading */
/** @typedef {{time: number, count: number, min: number, max: number, mean: number, gap?: true}} Bucket */
/**
 * @typedef {{id: number, path: Name, body: object, state: string, result?: Name, reason?: Name,
 *   created: number, updated: number}} Command
 */

const PATIENCE_MS = 20000;

/** A failure whose message is for the user. */
export class Failure extends Error {
  /**
   * @param {string} message
   * @param {number} [status] of the server's answer, if there was one
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Failure ? error.message : "The server cannot be reached.";
}

/**
 * A browser takes the ids "." and ".." for steps in a path, even if they are percent-encoded.
 * @param {string} device its key
 */
export function devicePath(device) {
  return `devices/${/^\.\.?$/.test(device) ? `hex:${"2e".repeat(device.length)}` : device}`;
}

/** @param {Response} response */
async function refusal(response) {
  const body = await response.json().catch(() => undefined);
  const cause = typeof body?.error === "string" ? body.error : `status ${response.status}`;
  return new Failure(`The server says: ${cause}.`, response.status);
}

/**
 * @param {string} path
 * @param {RequestInit} options
 */
async function fetchPatiently(path, options) {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), PATIENCE_MS);
  const signal = options.signal ? anyOf(options.signal, deadline.signal) : deadline.signal;
  try {
    return await fetch(`api/v1/${path}`, { ...options, signal, cache: "no-store" });
  } finally {
    clearTimeout(timer);
  }
}

/**
 * @param {AbortSignal[]} signals
 * @returns {AbortSignal}
 */
export function anyOf(...signals) {
  return /** @type {any} */ (AbortSignal).any(signals);
}

/**
 * Asks the user for a token for as long as the server wants another.
 * @param {string} path below /api/v1/
 * @param {{method?: string, body?: object, signal?: AbortSignal}} [options]
 * @returns {Promise<Response>} a successful one
 */
export async function request(path, options = {}) {
  const { method, body, signal } = options;
  for (;;) {
    const tried = token;
    const headers = new Headers(body && { "Content-Type": "application/json" });
    if (tried) headers.set("Authorization", `Bearer ${tried}`);
    const response = await fetchPatiently(path, { method, headers, signal, body: body && stringify(body) });
    noteServerTime(response.headers.get("Date"));
    if (response.ok) return response;
    if (response.status !== 401) throw await refusal(response);
    await replaceToken(tried);
  }
}

/**
 * @param {Parameters<request>} parameters
 * @returns {Promise<any>} the answer's JSON
 */
export async function call(...parameters) {
  const text = await (await request(...parameters)).text();
  parameters[1]?.signal?.throwIfAborted();
  return text ? parse(text) : undefined;
}

/**
 * @param {ReadableStream<Uint8Array>} body
 * @returns {AsyncGenerator<any, never>}
 */
async function* eventsIn(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ;) {
    const { value, done } = await reader.read();
    if (done) throw new Error("the stream of events ended");
    const lines = (rest + value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) yield parse(line.slice("data:".length));
  }
}

/**
 * Events wait in the stream from now on, so a snapshot that is taken next misses nothing.
 * EventSource cannot send a token.
 * @param {string} device its key
 * @param {AbortSignal} signal
 */
export async function openEvents(device, signal) {
  const response = await request(`events?device=${device}`, { signal });
  return eventsIn(/** @type {ReadableStream} */ (response.body));
}
