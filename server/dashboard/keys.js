// Keyboard shortcuts. Everything can also be reached with Tab.

import { open } from "./dialog.js";
import { h } from "./dom.js";
import { address } from "./route.js";

const HELP = [
  ["/", "Search"],
  ["j", "Next row"],
  ["k", "Previous row"],
  ["Enter", "Open the row"],
  ["[", "Previous page"],
  ["]", "Next page"],
  ["n", "Start an instance"],
  ["g i", "Go to the instances"],
  ["g s", "Go to the schedules"],
  ["g e", "Go to the entities"],
  ["g d", "Go to the dead letters"],
  ["Esc", "Leave a field or a dialog"],
  ["?", "Show this list"],
];
const SECTIONS = new Map([["i", "instances"], ["s", "schedules"], ["e", "entities"], ["d", "dead_letters"]]);

let previous = "";

export function showKeys() {
  const rows = HELP.map(([keys, what]) =>
    h("li", { class: "row" }, what, h("span", { class: "row push" }, keys.split(" ").map((key) => h("kbd", {}, key)))),
  );
  const close = h("button", { class: "button", onclick: () => dialog.close() }, "Close");
  const dialog = open("Keyboard shortcuts", [h("ul", { class: "keys" }, rows), h("footer", { class: "row" }, close)]);
}

/** @param {KeyboardEvent} event */
export function onKey(event) {
  const { key, target } = event;
  // AltGr, which some layouts need for `[`, counts as both Ctrl and Alt.
  const isChord = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
  if (isChord || document.querySelector("dialog[open]")) return;
  if (target instanceof HTMLElement && target.matches("input, textarea, select")) {
    if (key !== "Escape") return;
    event.preventDefault();
    return document.querySelector("main")?.focus();
  }
  const section = previous === "g" && SECTIONS.get(key);
  const control = all("[aria-keyshortcuts]").find((found) => found.ariaKeyShortcuts === key);
  previous = key;
  if (section) location.hash = address(section);
  else if (key === "j" || key === "k") move(key === "j" ? 1 : -1);
  else if (key === "?") showKeys();
  else if (control instanceof HTMLInputElement) (control.focus(), control.select());
  else if (control) control.click();
  else return;
  event.preventDefault();
}

/** @param {number} by */
function move(by) {
  const rows = all("[data-item]");
  const place = rows.findIndex((row) => row === document.activeElement);
  rows[place < 0 ? 0 : place + by]?.focus();
}

/** @param {string} selector */
function all(selector) {
  return [.../** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll(selector))];
}
