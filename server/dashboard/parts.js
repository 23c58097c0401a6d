// The pieces that pages are put together from.

import { h } from "./dom.js";
import { words } from "./format.js";
import { icon } from "./icons.js";
import { address, changed, current, replace } from "./route.js";

/** @import { Child, Children } from "./dom.js" */
/** @import { Failure } from "./types.js" */

/** @param {string} status @param {string} label */
export function badge(status, label = words(status)) {
  return h("span", { class: "badge", "data-tone": status }, icon(status), label);
}

/** @param {string} text */
export const chip = (text) => h("span", { class: "chip clip", title: text }, text);

/** @param {Child} text */
export const quiet = (text) => h("span", { class: "quiet" }, text);

/** @param {string} section @param {string} id @param {import("./route.js").Changes} [changes] */
export const link = (section, id, changes) => h("a", { href: address(section, id, changes) }, id);

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {{kind?: string, drawing?: string, shortcut?: string}} look
 */
export function button(label, onclick, { kind = "", drawing, shortcut } = {}) {
  const props = { class: `button ${kind}`, type: "button", key: label, onclick, "aria-keyshortcuts": shortcut };
  return h("button", props, drawing && icon(drawing), label);
}

/** The head of a section's list. @param {string} title @param {Child} [actions] */
export function heading(title, actions) {
  return h("div", { class: "heading", key: "heading" }, h("h1", {}, title), actions);
}

/** The head of a page about one thing. @param {string} id @param {Child} state @param {Child} actions */
export function headingOfOne(id, state, actions) {
  const { section } = current();
  return h("div", { class: "heading", key: "heading" },
    h("div", {},
      h("a", { class: "trail", href: address(section) }, icon("left"), words(section)),
      h("div", { class: "row" }, h("h1", {}, id), h("span", { role: "status", "aria-label": "Status" }, state)),
    ),
    h("div", { class: "row", role: "group", "aria-label": "Actions" }, actions),
  );
}

/** @param {string} label @param {Children} children */
export const card = (label, ...children) => h("section", { class: "card", key: label, "aria-label": label }, children);

/** @param {string} title @param {Children} children */
export const cardHead = (title, ...children) => h("header", { class: "row" }, h("h2", { class: "clip" }, title), children);

/** @param {string} text */
export const empty = (text) => h("p", { class: "empty" }, text);

/** Those with no value are left out. @param {Record<string, Child>} entries */
export function facts(entries) {
  const known = Object.entries(entries).filter(([, value]) => (Array.isArray(value) ? value.length : value));
  return h("dl", { class: "facts" },
    known.map(([name, value]) => h("div", { key: name }, h("dt", {}, name), h("dd", {}, value))),
  );
}

/** @param {string} tone @param {string} title @param {Children} children */
export function alarm(tone, title, ...children) {
  return h("div", { class: "alarm", key: "alarm", "data-tone": tone }, icon(tone), h("strong", {}, title), children);
}

/** @param {Failure} failure @param {string} title */
export function failureAlarm({ kind, message, causes, permanent, stack_trace }, title = kind) {
  return alarm("failed", title,
    h("p", {}, message),
    causes.map((cause) => h("p", {}, quiet("Caused by: "), cause)),
    permanent && h("p", { class: "quiet" }, "It is marked as not worth retrying."),
    stack_trace && h("pre", { tabindex: 0 }, stack_trace),
  );
}

/** @param {string} reason @param {string} advice */
export function stallAlarm(reason, advice) {
  return alarm("stalled", "Why it has stalled", h("p", {}, reason), h("p", { class: "quiet" }, advice));
}

/**
 * A field that writes each letter to a parameter of the address.
 * @param {string} parameter
 * @param {string} label
 * @param {import("./route.js").Changes} resets The parameters that then no longer fit, such as a page's.
 */
export function searchField(parameter, label, resets) {
  const oninput = (/** @type {{target: HTMLInputElement}} */ { target }) =>
    replace(changed({ ...resets, [parameter]: target.value }));
  const value = current().query.get(parameter) ?? "";
  return h("input", { type: "search", key: parameter, placeholder: label, "aria-label": label, spellcheck: "false", value, oninput });
}

/** A page's main search, which `/` leads to. @param {Parameters<typeof searchField>} field */
export function search(...field) {
  const input = searchField(...field);
  input.ariaKeyShortcuts = "/";
  return h("div", { class: "search" }, icon("search"), input);
}

/**
 * Links to the pages on either side, or null where there is none.
 * @param {Child} summary
 * @param {Record<string, string | null>} links By their labels.
 */
export function pager(summary, links) {
  const keys = new Map([["Previous", "["], ["Next", "]"]]);
  const turn = (/** @type {[string, string | null]} */ [label, href]) => {
    const state = href ? { href, "aria-keyshortcuts": keys.get(label) } : { "aria-disabled": "true", role: "link" };
    return h("a", { class: "button small", tabindex: href ? 0 : -1, ...state }, label);
  };
  const hasPages = Object.values(links).some(Boolean);
  return h("footer", { class: "row" },
    quiet(summary),
    hasPages && h("nav", { class: "row push", "aria-label": "Pages" }, Object.entries(links).map(turn)),
  );
}
