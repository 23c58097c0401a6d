// Short messages in a corner, which a screen reader speaks too.

import { h } from "./dom.js";
import { icon } from "./icons.js";

const SHOWN_FOR = 6000;
const MOST = 3;

export const notices = h("div", { class: "notices", role: "status" });

/** @param {string} text @param {"completed" | "failed"} tone */
export function notify(text, tone = "completed") {
  const notice = h("p", { "data-tone": tone }, icon(tone), text);
  notices.append(notice);
  if (notices.childElementCount > MOST) notices.firstElementChild?.remove();
  setTimeout(() => notice.remove(), SHOWN_FOR);
}
