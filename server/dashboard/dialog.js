// Asks before something is done. The dialog stays open if that fails, so nothing that was typed is lost.

import { h, show } from "./dom.js";
import { refresh } from "./live.js";
import { notify } from "./notices.js";
import { alarm } from "./parts.js";

/** @import { Child } from "./dom.js" */

/** @typedef {{view: Child, isAllowed: boolean}} Preview */

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {string} [text] What will happen.
 * @property {Child} [fields]
 * @property {(answers: Record<string, string>) => Promise<Preview>} [preview] Tries the answers, whenever they change.
 * @property {string} verb The label of the button that does it.
 * @property {boolean} [isDangerous]
 * @property {(answers: Record<string, string>) => Promise<string>} act Does it, and says what was done.
 */

/** @param {Question} question */
export function ask({ title, text, fields, preview, verb, isDangerous, act }) {
  const trouble = h("div", { role: "alert", hidden: true });
  const kind = `button primary${isDangerous ? " danger" : ""}`;
  const confirm = h("button", { class: kind, autofocus: !fields && !isDangerous }, verb);

  const outlook = preview && h("div", { class: "stack", role: "status", "aria-label": "Preview" });
  let previews = 0;

  /** Nothing can be confirmed until the preview of these very answers is on the screen. */
  async function lookAhead() {
    if (!preview || !outlook) return;
    const own = ++previews;
    confirm.disabled = true;
    const refused = (/** @type {Error} */ { message }) =>
      ({ view: alarm("failed", "It cannot be done", h("p", {}, message)), isAllowed: false });
    const { view, isAllowed } = await preview(answers(form)).catch(refused);
    if (own !== previews) return;
    show(outlook, view);
    confirm.disabled = !isAllowed;
  }

  /** @param {SubmitEvent} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (confirm.ariaDisabled) return;
    confirm.ariaDisabled = "true";
    try {
      notify(await act(answers(form)));
      dialog.close();
      refresh();
    } catch (error) {
      const { message } = /** @type {Error} */ (error);
      if (!dialog.open) notify(message, "failed");
      trouble.hidden = false;
      show(trouble, alarm("failed", "It was not done", h("p", {}, message)));
    }
    confirm.ariaDisabled = null;
  }

  const back = h("button", { class: "button", type: "button", onclick: () => dialog.close() }, "Back");
  const footer = h("footer", { class: "row" }, back, confirm);
  const form = h("form", { class: "stack", onsubmit, oninput: lookAhead },
    text && h("p", { class: "quiet" }, text), fields, outlook, trouble, footer,
  );
  const dialog = open(title, form);
  lookAhead();
}

/** @param {string} title @param {Child} content */
export function open(title, content) {
  const dialog = h("dialog", { "aria-label": title }, h("div", { class: "stack" }, h("h2", {}, title), content));
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** What has been entered, by the fields' names. @param {HTMLFormElement} form */
export function answers(form) {
  return Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));
}

/** @param {string} label @param {Element} control @param {string} [hint] */
export function field(label, control, hint) {
  const title = h("span", {}, label, hint && h("small", { class: "quiet aside" }, hint));
  return h("label", { class: "field" }, title, control);
}

/** @param {string} name @param {import("./dom.js").Props} props */
export function input(name, props = {}) {
  return h("input", { name, autocomplete: "off", spellcheck: "false", ...props });
}

/** @param {string} label @param {string} name */
export function jsonField(label, name) {
  return field(label, h("textarea", { name, rows: 5, spellcheck: "false" }), "JSON, optional");
}

/** @param {string} label @param {string} name */
export function checkbox(label, name) {
  return h("label", { class: "row" }, h("input", { type: "checkbox", name }), label);
}

/** A handler for what is easily undone, and so needs no question. @param {() => Promise<string>} act */
export function atOnce(act) {
  return () => act().then(notify, (error) => notify(error.message, "failed")).finally(refresh);
}
