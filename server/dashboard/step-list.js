// A list of steps under a title, for a preview, a refusal or an instance's effects.

import { h } from "./dom.js";
import { quiet } from "./parts.js";

/** @import { Step } from "./types.js" */

const MOST_SHOWN = 200;

/** @param {string} title @param {string[]} lines */
export function lineList(title, lines) {
  return h("div", { class: "step-list", key: title, role: "group", "aria-label": title },
    h("h3", {}, title),
    lines.length ? h("ul", { tabindex: 0 }, lines.slice(0, MOST_SHOWN).map((line) => h("li", {}, line))) : quiet("No step"),
    lines.length > MOST_SHOWN && quiet(`And ${lines.length - MOST_SHOWN} more`),
  );
}

/** Steps of another instance than `id` name theirs. @param {string} title @param {string} id @param {Step[]} steps */
export function stepList(title, id, steps) {
  const line = (/** @type {Step} */ { instance, step, kind, name }) =>
    `Step ${step}${instance === id ? "" : ` of ${instance}`}: ${name || kind}`;
  return lineList(title, steps.map(line));
}
