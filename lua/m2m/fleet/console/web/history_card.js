// The history of the chosen value: a plot of numbers or booleans, or else a table.

import { call, devicePath, explain } from "./api.js";
import { csvLink } from "./csv_link.js";
import { card, element, setCurrent, setText } from "./dom.js";
import { counted, shareText } from "./format.js";
import { historyTable } from "./history_table.js";
import { isNumber } from "./json.js";
import { sleep, successive } from "./live.js";
import { keyOf, labelOf } from "./names.js";
import { loadChart, plot } from "./plot.js";
import { rangeOf, rangePicker } from "./range.js";
import { changed, withQuery } from "./route.js";

/** @typedef {import("./route.js").Query} Query */

const BUCKETS = 240;
const ROWS = { order: "desc", limit: "50" };
const REFRESH_PERIOD = 1;
// However slow a query is, a console spends at most a tenth of its time on repeating it.
const REST_PER_WORK = 10;
const NO_VALUES = "There are no values in this range.";
const NO_LIBRARY = "Plots need Chart.js. Install libjs-chart.js on the server, or start it with --chart-js.";

/**
 * @param {import("./history_table.js").Rows} rows
 * @returns {import("./plot.js").Kind | undefined} undefined if none of them can be plotted
 */
function kindOf({ items }) {
  if (items.some(({ value }) => isNumber(value))) return "number";
  return items.some(({ value }) => typeof value === "boolean") ? "boolean" : undefined;
}

/** @param {import("./plot.js").Series} series with at least one bucket */
function summarise({ kind, buckets }) {
  const count = buckets.reduce((sum, bucket) => sum + bucket.count, 0);
  if (kind === "boolean") {
    return shareText(count, buckets.reduce((sum, each) => sum + each.count * each.mean, 0));
  }
  const lowest = buckets.reduce((best, bucket) => (bucket.min < best.min ? bucket : best));
  const highest = buckets.reduce((best, bucket) => (bucket.max > best.max ? bucket : best));
  return `${counted(count, "value")}, from ${lowest.min} to ${highest.max}`;
}

/**
 * @param {string} device its key
 * @param {AbortSignal} signal
 */
export function historyCard(device, signal) {
  const [picker, chart] = [rangePicker(), plot(signal)];
  const [nextSignal, nextOlder] = [successive(signal), successive(signal)];
  const [rows, csv] = [historyTable(loadOlder), csvLink(complain)];
  const name = element("h3", { class: "value", tabindex: "-1" });
  const summary = element("p", { class: "muted" });
  const note = element("p", { class: "muted", role: "status" });
  const [asPlot, asTable] = [element("a", {}, "Plot"), element("a", {}, "Table")];
  const views = element("div", { class: "choices", role: "group", "aria-label": "View" }, asPlot, asTable);
  const tools = element("div", { class: "tools" },
    picker.node, element("div", { class: "tools" }, views, csv.node));
  const node = card("History", [name], tools, picker.form, note, chart.node, rows.node, summary);
  /** @type {Query} */
  let shown = {};
  let [hasNews, isPaging] = [false, false];

  /** @param {unknown} error */
  function complain(error) {
    setText(note, explain(error));
  }

  /**
   * @param {Query} more
   * @param {AbortSignal} attempt
   */
  function ask(more, attempt) {
    return call(withQuery(`${devicePath(device)}/history`, { ...shown, ...more }), { signal: attempt });
  }

  /** @param {string} cursor */
  function loadOlder(cursor) {
    const attempt = nextOlder();
    isPaging = true;
    ask({ ...ROWS, after: keyOf(cursor) }, attempt)
      .then(rows.append, (error) => attempt.aborted || complain(error));
  }

  /**
   * @param {string} path
   * @param {Query} query
   * @param {AbortSignal} attempt
   */
  async function load(path, query, attempt) {
    const range = rangeOf(query);
    shown = { path, from: String(range.from), to: String(range.to) };
    csv.point(withQuery(`${devicePath(device)}/history.csv`, shown), `${labelOf(device)}-${labelOf(path)}`);
    /** @type {import("./history_table.js").Rows} */
    const newest = await ask(ROWS, attempt);
    const kind = kindOf(newest);
    const wantsPlot = kind && query.view !== "table";
    const Chart = wantsPlot && await loadChart();
    const buckets = Chart ? (await ask({ buckets: String(BUCKETS) }, attempt)).items : [];
    attempt.throwIfAborted();
    chart.node.hidden = buckets.length === 0;
    rows.node.hidden = buckets.length > 0 || newest.items.length === 0;
    views.hidden = !kind;
    setText(summary, buckets.length > 0 ? summarise({ kind, buckets }) : "");
    setText(note, newest.items.length === 0 ? NO_VALUES : wantsPlot && !Chart ? NO_LIBRARY : "");
    const description = `Plot of ${labelOf(path)}: ${summary.textContent}`;
    if (buckets.length > 0) chart.draw(Chart, { kind, buckets }, range, description);
    else if (!isPaging) rows.show(newest);
  }

  /** @type {typeof load} */
  async function keepLoading(path, query, attempt) {
    [hasNews, isPaging] = [true, false];
    while (!attempt.aborted) {
      const start = performance.now();
      if (hasNews && !isPaging) {
        hasNews = false;
        await load(path, query, attempt).catch((error) => {
          if (attempt.aborted) return;
          complain(error);
          hasNews = error.status !== 400; // anything else may pass
        });
      }
      await sleep(Math.max(REFRESH_PERIOD, REST_PER_WORK * (performance.now() - start) / 1000), attempt);
    }
  }

  return {
    node,
    /**
     * @param {string | undefined} path
     * @param {Query} query
     */
    show(path, query) {
      node.hidden = !path;
      if (!path) return;
      if (path !== shown.path) for (const part of [chart.node, rows.node]) part.hidden = true;
      setText(name, labelOf(path));
      picker.show(rangeOf(query));
      asPlot.href = changed({ view: undefined });
      asTable.href = changed({ view: "table" });
      setCurrent(asPlot, query.view !== "table");
      setCurrent(asTable, query.view === "table");
      nextOlder();
      keepLoading(path, query, nextSignal());
    },
    /** @param {import("./api.js").Reading[]} readings */
    take(readings) {
      hasNews ||= readings.some(({ path }) => keyOf(path) === shown.path);
    },
    /** Where this card lies below the tree, choosing a value would otherwise seem to do nothing. */
    reveal() {
      const { top } = node.getBoundingClientRect();
      if (top < 0 || top > innerHeight / 2) node.scrollIntoView();
    },
  };
}
