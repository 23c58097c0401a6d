// The events and signals that could not be delivered: all of them, those of one target, and one with its data.

import { call, get, hasStatus, path, post } from "../api.js";
import { ask } from "../dialog.js";
import { h } from "../dom.js";
import { ago, moment, words } from "../format.js";
import { Listing } from "../listing.js";
import { alarm, badge, button, card, cardHead, empty, facts, heading, headingOfOne, link, quiet, search } from "../parts.js";
import { payload } from "../payload.js";
import { address, current } from "../route.js";
import { may } from "../session.js";

/** @import { DeadLetter, Page } from "../types.js" */

/** How many the page of an instance or an entity shows. */
const MOST_SHOWN = 10;

/** @param {string} id */
const linkTo = (id) => link(id.startsWith("@") ? "entities" : "instances", id);

/** @returns {Listing<DeadLetter>} */
function letterListing() {
  return new Listing("dead_letters", [
    ["Name", "20%", ({ name }) => name],
    ["Target", "20%", ({ target }) => linkTo(target)],
    ["Cause", "170px", ({ cause }) => words(cause)],
    ["Reason", "auto", ({ reason }) => quiet(reason)],
    ["Kept", "125px", ({ at }) => quiet(ago(at))],
  ]);
}

/** @returns {Page} */
export function deadLettersPage() {
  const listing = letterListing();
  return {
    async load(signal) {
      if (may("read_history")) await listing.load(path("dead-letters"), { target: current().query.get("target")?.trim() }, signal);
    },
    view() {
      const tools = h("div", { class: "row tools", role: "search" }, search("target", "Search by the whole id of a target", { after: null }));
      const nothing = current().query.size ? "No dead letter matches." : "This hub has no dead letters.";
      const content = may("read_history") ? [tools, listing.view(nothing)] : empty("You lack the permission to read histories.");
      return [heading("Dead letters"), card("Dead letters", content)];
    },
  };
}

/** The card on the page of an instance or an entity, which is left out while it has none. @param {string} target */
export function deadLettersOf(target) {
  const listing = letterListing();
  return {
    /** It takes no token from the address, since that belongs to the page's other list. @param {AbortSignal} signal */
    async load(signal) {
      if (may("read_history")) listing.items = (await get(path("dead-letters"), { target, page_size: MOST_SHOWN }, signal)).dead_letters;
    },
    view() {
      const all = h("a", { class: "push", href: address("dead_letters", null, { target }) }, "See all");
      return Boolean(listing.items?.length) && card("Dead letters", cardHead("Dead letters", all), listing.table());
    },
  };
}

/** @param {string} id @returns {Page} */
export function deadLetterPage(id) {
  /** @type {DeadLetter | null} */
  let letter = null;
  return {
    async load(signal) {
      letter = await get(path("dead-letters", id), {}, signal).catch((error) => {
        if (hasStatus(error, 404)) letter = null;
        throw error;
      });
    },
    view() {
      if (!letter) return headingOfOne(id, null, null);
      const shown = letter;
      const details = facts({
        [shown.kind === "signal" ? "Operation" : "Event"]: shown.name,
        Target: linkTo(shown.target),
        Sender: shown.sender && linkTo(shown.sender),
        Kept: moment(shown.at),
      });
      const actions = [
        may("raise_event") && button("Send again", () => resend(shown), { kind: "primary", drawing: "event" }),
        may("purge") && button("Discard", () => discard(shown), { kind: "danger", drawing: "trash" }),
      ];
      return [
        headingOfOne(id, badge("stalled", words(shown.cause)), actions),
        alarm("stalled", "It was not delivered", h("p", {}, shown.reason)),
        card("Details", h("div", { class: "padded stack" }, details, payload("Data", shown.data))),
      ];
    },
  };
}

/** @param {DeadLetter} letter */
function resend({ id, name, target, cause }) {
  const doubt = cause === "unconfirmed" ? " The code may have read it already, so check its history first." : "";
  ask({
    title: `Send ${name} again?`,
    text: `It goes to ${target}, behind whatever that has been sent since.${doubt}`,
    verb: "Send again",
    async act() {
      await post(path("dead-letters", id, "resend"));
      location.hash = address("dead_letters");
      return `Sent ${name} again.`;
    },
  });
}

/** @param {DeadLetter} letter */
function discard({ id, name }) {
  ask({
    title: `Discard ${name}?`,
    text: "It is deleted with its data. This cannot be undone.",
    verb: "Discard",
    isDangerous: true,
    async act() {
      await call("DELETE", path("dead-letters", id));
      location.hash = address("dead_letters");
      return `Discarded ${name}.`;
    },
  });
}
