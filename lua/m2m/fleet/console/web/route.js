// The address in the URL's hash, such as #/devices/boiler-17?path=boiler.temperature&range=24h.

import { canonicalKey } from "./names.js";

/** @typedef {Record<string, string | undefined>} Query its values are percent-encoded */
/** @typedef {{section: string, device: string, query: Query}} Route */

/** @returns {Route} */
export function currentRoute() {
  const [, section, device, search] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/) ?? [];
  const query = Object.create(null);
  for (const [, name, value] of search.matchAll(/(\w+)=([^&]*)/g)) query[name] = canonicalKey(value);
  return { section, device: canonicalKey(device), query };
}

/**
 * @param {string} path
 * @param {Query} query empty members are left out
 */
export function withQuery(path, query) {
  const pairs = Object.entries(query).filter(([, value]) => value).map((pair) => pair.join("="));
  return pairs.length > 0 ? `${path}?${pairs.join("&")}` : path;
}

/**
 * @param {Query} changes
 * @returns {string} the current address, with those changes
 */
export function changed(changes) {
  return withQuery(location.hash.split("?")[0] || "#/", { ...currentRoute().query, ...changes });
}
