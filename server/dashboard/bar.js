// The bar at the top of every page.

import { ROOT } from "./api.js";
import { h } from "./dom.js";
import { words } from "./format.js";
import { icon } from "./icons.js";
import { showKeys } from "./keys.js";
import { button } from "./parts.js";
import { address, current } from "./route.js";
import { caller, signOut } from "./session.js";
import { switchTheme } from "./theme.js";

/** @param {string[]} sections @param {boolean} isLive */
export function bar(sections, isLive) {
  const link = (/** @type {string} */ section) =>
    h("a", { href: address(section), "aria-current": section === current().section && "page" }, words(section));
  const logo = h("img", { src: new URL("assets/logo.svg", ROOT).href, alt: "", width: 26, height: 26 });
  const pulse = { class: "pulse", "data-tone": isLive ? "completed" : "stalled", role: "status" };
  return h("div", { class: "row" },
    h("button", { class: "button skip", onclick: () => document.querySelector("main")?.focus() }, "Skip to the content"),
    h("a", { class: "brand", href: address("instances") }, logo, "Outlast"),
    h("nav", { class: "row", "aria-label": "Sections" }, sections.map(link)),
    h("div", { class: "row push" },
      h("span", pulse, isLive ? "Live" : "Reconnecting"),
      tool("keys", "Keyboard shortcuts", showKeys),
      tool("theme", "Switch between light and dark", switchTheme),
      caller?.authenticated && [h("span", { class: "aside" }, caller.name), button("Sign out", signOut, { kind: "small" })],
    ),
  );
}

/** @param {string} drawing @param {string} label @param {() => void} onclick */
function tool(drawing, label, onclick) {
  return h("button", { class: "button plain", key: drawing, title: label, "aria-label": label, onclick }, icon(drawing));
}
