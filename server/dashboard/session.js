// Who is looking, what they may do, and signing in and out. The server enforces it, and the page only hides.

import { get, post, ROOT, useToken } from "./api.js";
import { answers, field, input } from "./dialog.js";
import { h } from "./dom.js";
import { refresh } from "./live.js";
import { notify } from "./notices.js";

/** @import { Caller, Permission } from "./types.js" */

/** @type {Caller | null} */
export let caller = null;

/** @param {Permission} permission */
export const may = (permission) => caller?.permissions.includes(permission) ?? false;

export async function identify() {
  caller = await get("auth/me");
}

export async function signOut() {
  useToken(null);
  if (caller?.login === "oidc") await post("auth/logout").catch((error) => notify(error.message, "failed"));
  // Nothing that was read stays in the page.
  location.reload();
}

/** What is shown in place of any page, to someone who may not read. */
export function gate() {
  const card = { class: "card gate stack", key: "gate" };
  const text = (/** @type {string} */ words) => h("p", { class: "quiet" }, words);
  if (caller?.authenticated) {
    const why = `You are signed in as ${caller.name}, who lacks the permission to read.`;
    return h("div", card, h("h1", {}, "No access"), text(why));
  }
  const title = h("h1", {}, "Sign in");
  if (caller?.login === "oidc") {
    const { href } = new URL(`auth/login?next=${encodeURIComponent(location.hash)}`, ROOT);
    const link = h("a", { class: "button primary", href }, "Sign in");
    return h("div", card, title, text("This hub uses your organisation's single sign-on."), link);
  }
  return h("form", { ...card, onsubmit: tryToken },
    title,
    text("This hub asks for a token. It is kept until you close the tab."),
    field("Token", input("token", { type: "password", required: true, autofocus: true, pattern: "\\s*[!-~]+\\s*" })),
    h("button", { class: "button primary" }, "Sign in"),
  );
}

/** @param {SubmitEvent & {target: HTMLFormElement}} event */
async function tryToken(event) {
  event.preventDefault();
  useToken(answers(event.target).token.trim());
  try {
    await identify();
    if (!caller?.authenticated) throw new Error("The token is wrong.");
  } catch (error) {
    useToken(null);
    notify(/** @type {Error} */ (error).message, "failed");
  }
  refresh();
}
