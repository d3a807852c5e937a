// Draws buckets with Chart.js: a line of their means, in a band from their lowest to their highest.

import { element } from "./dom.js";
import { counted, momentText, shareText } from "./format.js";
import { tickText, ticksBetween } from "./time_axis.js";

/** @typedef {import("./api.js").Bucket} Bucket */
/** @typedef {"number" | "boolean"} Kind the server counts a boolean as 0 or 1 */
/** @typedef {{kind?: Kind, buckets: Bucket[]}} Series */

const TICK_WIDTH = 75;
const FEW_POINTS = 40;

/** @type {Promise<any> | undefined} */
let library;

/** @returns {Promise<any>} Chart, or undefined if the server has none; it is then asked again next time */
export function loadChart() {
  library ??= new Promise((resolve) => {
    const script = element("script", { src: "console/chart.js" });
    script.addEventListener("load", () => resolve(/** @type {any} */ (window).Chart));
    script.addEventListener("error", () => {
      script.remove();
      library = undefined;
      resolve(undefined);
    });
    document.head.append(script);
  });
  return library;
}

/** @param {string} name of a variable in the style sheet */
function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(name);
}

/**
 * @param {Bucket[]} buckets
 * @param {"min" | "max" | "mean"} field
 * @returns {{x: number, y: number | null, bucket?: Bucket}[]} Chart.js breaks a line where `y` is null
 */
function pointsOf(buckets, field) {
  return buckets.flatMap((bucket) => {
    const point = { x: Number(bucket.time), y: Number(bucket[field]), bucket };
    return bucket.gap ? [point, { x: point.x, y: null }] : [point];
  });
}

/** @param {Series} series */
function datasets({ kind, buckets }) {
  const means = pointsOf(buckets, "mean");
  // No line reaches a point that has no neighbour.
  const pointRadius = means.map((_, i) =>
    (buckets.length < FEW_POINTS || !(means[i - 1]?.bucket || means[i + 1]?.bucket) ? 2.5 : 0));
  const stepped = kind === "boolean";
  const edge = { stepped, borderWidth: 0, pointRadius: 0, pointHoverRadius: 0 };
  return [
    {
      data: means, borderColor: colour("--accent"), backgroundColor: colour("--accent"),
      borderWidth: 2, borderJoinStyle: "round", pointRadius, clip: 6, stepped,
    },
    { ...edge, data: pointsOf(buckets, "min") },
    { ...edge, data: pointsOf(buckets, "max"), fill: "-1", backgroundColor: colour("--band") },
  ];
}

/**
 * @param {Bucket} bucket
 * @param {Kind} [kind]
 */
function describe({ count, min, max, mean }, kind) {
  if (kind === "boolean") return min === max ? String(min === 1) : shareText(count, count * mean);
  if (count === 1) return String(min);
  const rounded = Number(Number(mean).toPrecision(6));
  return [`Mean ${rounded} of ${counted(count, "value")}`, `From ${min} to ${max}`];
}

/**
 * @param {Series} series
 * @param {import("./range.js").Range} range
 */
function options({ kind }, { from, to }) {
  const ticks = { color: colour("--muted"), font: { family: getComputedStyle(document.body).fontFamily } };
  const x = {
    type: "linear", min: from, max: to, grid: { display: false, borderColor: colour("--line") },
    ticks: { ...ticks, maxRotation: 0, callback: (/** @type {number} */ time) => tickText(time, to - from) },
    afterBuildTicks(/** @type {any} */ axis) {
      axis.ticks = ticksBetween(from, to, Math.max(3, axis.chart.width / TICK_WIDTH))
        .map((value) => ({ value }));
    },
  };
  const y = {
    grace: "5%", ticks: { ...ticks, maxTicksLimit: 8 }, grid: { color: colour("--line"), drawBorder: false },
  };
  if (kind === "boolean") {
    const words = { ...ticks, stepSize: 1, callback: (/** @type {number} */ level) => String(level === 1) };
    Object.assign(y, { min: 0, max: 1, ticks: words });
  }
  const tooltip = {
    displayColors: false,
    filter: (/** @type {any} */ item) => item.datasetIndex === 0 && item.raw.bucket,
    callbacks: {
      title: (/** @type {any[]} */ [item]) => item && momentText(item.parsed.x),
      label: (/** @type {any} */ item) => describe(item.raw.bucket, kind),
    },
  };
  return {
    animation: false, maintainAspectRatio: false, interaction: { mode: "index", intersect: false },
    scales: { x, y }, plugins: { legend: { display: false }, tooltip },
  };
}

/** @param {AbortSignal} signal */
export function plot(signal) {
  const canvas = element("canvas", { role: "img" });
  /** @type {any} */
  let chart;
  let repaint = () => {};
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => repaint(), { signal });
  signal.addEventListener("abort", () => chart?.destroy());
  return {
    node: element("div", { class: "plot", hidden: true }, canvas),
    /**
     * @param {any} Chart
     * @param {Series} series
     * @param {import("./range.js").Range} range
     * @param {string} description for those who cannot see it
     */
    draw(Chart, series, range, description) {
      canvas.setAttribute("aria-label", description);
      chart ??= new Chart(canvas, { type: "line" });
      repaint = () => {
        chart.data.datasets = datasets(series);
        chart.options = options(series, range);
        chart.update();
      };
      repaint();
    },
  };
}
