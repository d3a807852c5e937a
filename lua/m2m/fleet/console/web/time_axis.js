// Round local times for a plot's axis. Chart.js's own time scale would need two more libraries.

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const STEPS = [
  10, 30, MINUTE, 2 * MINUTE, 5 * MINUTE, 10 * MINUTE, 15 * MINUTE, 30 * MINUTE,
  HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY,
];

/** @param {number} time */
function zoneOffset(time) {
  return new Date(time * 1000).getTimezoneOffset() * MINUTE;
}

/**
 * @param {number} from
 * @param {number} to
 * @param {number} room for this many ticks
 */
export function ticksBetween(from, to, room) {
  const least = (to - from) / room;
  const step = STEPS.find((each) => each >= least) ?? Math.ceil(least / DAY) * DAY;
  const ticks = [];
  for (let local = Math.ceil((from - zoneOffset(from)) / step) * step; ; local += step) {
    const time = local + zoneOffset(local + zoneOffset(from));
    if (time > to) return ticks;
    ticks.push(time);
  }
}

/**
 * @param {number} time
 * @param {number} span of the whole axis
 */
export function tickText(time, span) {
  const date = new Date(time * 1000);
  if (date.getSeconds() !== 0) return date.toLocaleTimeString();
  if (date.getHours() + date.getMinutes() > 0) {
    return date.toLocaleTimeString(undefined, { timeStyle: "short" });
  }
  const year = span > 300 * DAY ? "numeric" : undefined;
  return date.toLocaleDateString(undefined, { year, month: "short", day: "numeric" });
}
