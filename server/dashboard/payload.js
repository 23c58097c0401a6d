// Shows an input, an output or a state as coloured JSON.

import { h } from "./dom.js";
import { number } from "./format.js";
import { icon } from "./icons.js";
import { notify } from "./notices.js";

/** A payload can have 16 MiB, which would freeze the page. */
const MOST_SHOWN = 20_000;
const TOKEN = /("(?:[^"\\]|\\.)*":?|-?\d[\d.eE+-]*|true|false|null)/;

/** @type {WeakMap<object, string>} */
const printed = new WeakMap();

/** It is nothing for a payload that is absent. @param {string} label @param {unknown} value */
export function payload(label, value) {
  if (value === null || value === undefined) return null;
  const text = print(value);
  const tool = { class: "button plain small", type: "button" };
  const download = h("button", { ...tool, onclick: () => save(label, text) }, `Download all ${number(text.length)} characters`);
  const copier = h("button", { ...tool, title: "Copy", "aria-label": `Copy the ${label.toLowerCase()}`, onclick: () => copy(text) }, icon("copy"));
  return h("div", { class: "payload", key: label, role: "group", "aria-label": label },
    h("header", { class: "row" },
      h("h3", {}, label),
      // Browsers have no clipboard for a page that is not secure.
      h("div", { class: "row push" }, text.length > MOST_SHOWN && download, isSecureContext && copier),
    ),
    h("pre", {}, text.slice(0, MOST_SHOWN).split(TOKEN).map(colour), text.length > MOST_SHOWN && "…"),
  );
}

/** On one line, for a table. @param {unknown} value */
export function brief(value) {
  if (value === null || value === undefined) return "";
  return (typeof value === "string" ? value : JSON.stringify(value)).slice(0, 200);
}

/** @param {{}} value */
function print(value) {
  if (typeof value !== "object") return JSON.stringify(value);
  const text = printed.get(value) ?? JSON.stringify(value, null, 2);
  printed.set(value, text);
  return text;
}

/** Splitting puts the tokens at the odd places. @param {string} part @param {number} place */
function colour(part, place) {
  if (place % 2 === 0) return part;
  const kind = part.endsWith(":") ? "key" : part.startsWith('"') ? "text" : "atom";
  return h("span", { class: `json-${kind}` }, part);
}

/** @param {string} text */
function copy(text) {
  navigator.clipboard.writeText(text).then(() => notify("Copied."), (error) => notify(error.message, "failed"));
}

/** @param {string} label @param {string} text */
function save(label, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
  h("a", { href, download: `${label.toLowerCase()}.json` }).click();
  URL.revokeObjectURL(href);
}
