// Line drawings on a grid of 16. Each status has a shape of its own, so that none is told by colour alone.

import { svg } from "./dom.js";

const RING = "M8 1.75a6.25 6.25 0 1 0 0 12.5 6.25 6.25 0 0 0 0-12.5";

const PATHS = {
  pending: `${RING}M8 4.75V8l2.25 1.5`,
  running: `${RING}M6.75 5.75v4.5L10.25 8z`,
  suspended: `${RING}M6.5 6v4M9.5 6v4`,
  stalled: "M8 2 1.5 13.5h13zM8 6.5v3M8 11.5v.01",
  completed: `${RING}M5.25 8.25l2 2 3.5-4`,
  failed: `${RING}M6 6l4 4M10 6l-4 4`,
  terminated: `${RING}M6.25 6.25h3.5v3.5h-3.5z`,
  cancelled: `${RING}M3.75 3.75l8.5 8.5`,
  idle: RING,
  activity: "M9 1.5 3 9h4.5L7 14.5 13 7H8.5z",
  child: "M3.5 2v5.5a3 3 0 0 0 3 3H13M10 7.5l3 3-3 3",
  timer: "M4 2h8M4 14h8M5 2v2.5L11 11.5V14M11 2v2.5L5 11.5V14",
  event: "M2 3.5h12v9H2zM2 4.5l6 4.5 6-4.5",
  entity: "M8 1.75 2.5 4.75v6.5l5.5 3 5.5-3v-6.5zM2.5 4.75 8 8l5.5-3.25M8 8v6.25",
  lock: "M3.5 7h9v7h-9zM5.5 7V4.5a2.5 2.5 0 0 1 5 0V7",
  note: "M4 14V2.5h8.5l-2 3 2 3H4",
  rewind: "M2.5 2.5v4h4M2.75 6.5A5.5 5.5 0 1 1 2.75 10",
  again: "M13.5 2.5v4h-4M13.25 6.5A5.5 5.5 0 1 0 13.25 10",
  plus: "M8 3v10M3 8h10",
  trash: "M2.5 4.5h11M6 4.5V2.5h4v2M4 4.5l.5 9h7l.5-9",
  search: "M7 2.5a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9M10.5 10.5l3 3",
  filter: "M2 4h12M4.5 8h7M6.5 12h3",
  copy: "M5.5 5.5h8v8h-8zM10.5 3V2.5h-8v8H3",
  left: "M10 3.5 5.5 8l4.5 4.5",
  right: "M6 3.5 10.5 8 6 12.5",
  theme: `${RING}M8 1.75v12.5M8 5h5.25M8 8h6.25M8 11h5.25`,
  keys: "M1.5 4h13v8.5h-13zM4.5 7v.01M7 7v.01M9.25 7v.01M11.5 7v.01M5.5 10h5",
};

/** @typedef {keyof typeof PATHS} Icon */

/** A name that this version does not know, such as a new status, is a plain ring. @param {string} name */
export function icon(name) {
  const d = Object.hasOwn(PATHS, name) ? PATHS[/** @type {Icon} */ (name)] : RING;
  return svg("svg", { class: "icon", viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d }));
}
