// Numbers, times and names as people read them.

/** @import { MapNode, Route, Traffic } from "./types" */

/** Such as "1.25 Mbit/s". @param {number} value @param {string} [unit] */
export function short(value, unit = "") {
  const power = Math.min(4, Math.max(0, Math.floor(Math.log10(value * 1.0005) / 3)));
  const prefix = ["", "k", "M", "G", "T"][power];
  return `${Number((value / 1000 ** power).toPrecision(3))}${unit && " "}${prefix}${unit}`;
}

/** @param {number} bytes a second */
export function bits(bytes) {
  return short(bytes * 8, "bit/s");
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}

/** @param {number} seconds since 1970 */
export function clock(seconds) {
  return new Date(seconds * 1000).toLocaleTimeString("en-GB");
}

/** @param {number} number @param {string} noun */
export function count(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

/** How full the busier direction is, from 0 to 1. @param {Traffic} traffic */
export function load(traffic) {
  return traffic.speed ? Math.max(traffic.received_bytes, traffic.sent_bytes) / (traffic.speed * 125_000) : 0;
}

/** @param {Traffic} traffic */
export function loadClass(traffic) {
  return `load-${[0.5, 0.8].filter((step) => load(traffic) >= step).length}`;
}

/** Characters that do not print, or that turn the text round, are shown as such. @param {string} key @param {MapNode | undefined} node */
export function label(key, node) {
  return node?.name?.replace(/\p{C}/gu, "\ufffd") ?? key;
}

/** @param {Route} route */
export function hops(route) {
  return route.action ?? route.next_hops.map((hop) => `${hop.via ?? ""} ${hop.interface}`.trim()).join(", ");
}
