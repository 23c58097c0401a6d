// Numbers, times and durations, as people read them.

import { h } from "./dom.js";

const NUMBER = new Intl.NumberFormat("en");
const UNITS = /** @type {const} */ ([["d", 86_400_000], ["h", 3_600_000], ["min", 60_000], ["s", 1000]]);

/** @param {number} value */
export const number = (value) => NUMBER.format(value);

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** `timer_fired` becomes `Timer fired`. @param {string} name */
export const words = (name) => name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");

/** @param {number} ms */
export function duration(ms) {
  if (ms < 999.5) return `${Math.max(0, Math.round(ms))} ms`;
  if (ms < 60_000) return `${Number((ms / 1000).toFixed(ms < 10_000 ? 2 : 0))} s`;
  const place = UNITS.findIndex(([, size]) => ms >= size);
  const [[unit, size], [next, nextSize]] = [UNITS[place], UNITS[place + 1]];
  const rest = Math.floor((ms % size) / nextSize);
  return `${Math.floor(ms / size)} ${unit}${rest ? ` ${rest} ${next}` : ""}`;
}

/** In the browser's time zone, as `2030-01-31 23:59:59`. @param {string | number} time */
export function localTime(time) {
  const date = new Date(time);
  if (Number.isNaN(date.getTime())) return String(time);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, -5).replace("T", " ");
}

/** @param {string} time */
function fromNow(time) {
  const ahead = Date.parse(time) - Date.now();
  const found = UNITS.find(([, size]) => Math.abs(ahead) >= size);
  if (!found) return "just now";
  const span = `${Math.round(Math.abs(ahead) / found[1])} ${found[0]}`;
  return ahead > 0 ? `in ${span}` : `${span} ago`;
}

/** How long ago it was, with the exact time as a hint. @param {string | null | undefined} time */
export function ago(time) {
  return time && h("time", { datetime: time, title: `${localTime(time)} (${time})` }, fromNow(time));
}

/** The time, and how long ago it was. @param {string | null | undefined} time */
export function moment(time) {
  return time && [
    h("time", { datetime: time, title: time }, localTime(time)),
    h("span", { class: "quiet aside" }, fromNow(time)),
  ];
}
