// The list of entities, and one entity with its state.

import { get, hasStatus, path, post } from "../api.js";
import { ask, atOnce, field, input, jsonField } from "../dialog.js";
import { h } from "../dom.js";
import { ago, moment, number } from "../format.js";
import { checked } from "../json.js";
import { Listing } from "../listing.js";
import { badge, button, card, facts, heading, headingOfOne, link, quiet, search, searchField, stallAlarm } from "../parts.js";
import { payload } from "../payload.js";
import { address, current } from "../route.js";
import { may } from "../session.js";
import { deadLettersOf } from "./dead-letters.js";

/** @import { Entity, Page } from "../types.js" */

/** @returns {Page} */
export function entitiesPage() {
  /** @type {Listing<Entity>} */
  const listing = new Listing("entities", [
    ["Id", "auto", ({ id }) => id],
    ["Status", "150px", standing],
    ["Name", "16%", ({ name }) => name],
    ["Locked by", "20%", ({ locked_by }) => locked_by && link("instances", locked_by)],
    ["Backlog", "110px", ({ backlog }) => quiet(number(backlog))],
    ["Updated", "125px", ({ updated_at }) => quiet(ago(updated_at))],
  ]);
  return {
    load(signal) {
      const [name, start] = ["name", "id_prefix"].map((filter) => current().query.get(filter)?.trim());
      const id_prefix = start && start.replace(/^@?[^@]*/, (name) => `@${name.replace("@", "").toLowerCase()}`);
      return listing.load(path("entities"), { name, id_prefix, with_empty: true }, signal);
    },
    view() {
      const tools = h("div", { class: "row tools", role: "search" },
        search("id_prefix", "Search by the start of an id, as in @name@key", { after: null }),
        searchField("name", "Name", { after: null }),
      );
      const nothing = current().query.size ? "No entity matches." : "This hub has no entities.";
      return [heading("Entities"), card("Entities", tools, listing.view(nothing))];
    },
  };
}

/** @param {string} id @returns {Page} */
export function entityPage(id) {
  /** @type {Entity | null} */
  let entity = null;
  const letters = deadLettersOf(id);
  return {
    async load(signal) {
      entity = await get(path("entities", id), {}, signal).catch((error) => {
        if (hasStatus(error, 404)) entity = null;
        throw error;
      });
      await letters.load(signal);
    },
    view() {
      if (!entity) return headingOfOne(id, null, null);
      const { name, key, locked_by, backlog, stall_reason, updated_at, state } = entity;
      const details = facts({
        Name: h("a", { href: address("entities", null, { name }) }, name),
        Key: key,
        Updated: moment(updated_at),
        "Locked by": locked_by && link("instances", locked_by),
        Backlog: backlog > 0 && number(backlog),
      });
      const resume = atOnce(() => post(path("entities", id, "resume")).then(() => `Resumed ${id}.`));
      const actions = [
        may("raise_event") && button("Signal", () => signal(id), { drawing: "event" }),
        stall_reason && may("steer") && [
          button("Resume", resume, { kind: "primary", drawing: "running" }),
          button("Set aside", () => setAside(id), { kind: "danger", drawing: "cancelled" }),
        ],
      ];
      return [
        headingOfOne(id, standing(entity), actions),
        stall_reason && stallAlarm(stall_reason, "Its operations wait, and nothing is lost. It goes on when a worker with working code takes it."),
        card("Details", h("div", { class: "padded stack" }, details, payload("State", state))),
        letters.view(),
      ];
    },
  };
}

/** @param {Entity} entity */
function standing({ stall_reason, locked_by, has_state }) {
  if (stall_reason) return badge("stalled");
  if (locked_by) return badge("suspended", "Locked");
  return has_state ? badge("completed", "Ready") : badge("idle", "No state");
}

/** @param {string} id */
function signal(id) {
  ask({
    title: `Signal ${id}`,
    text: "It runs the operation in its turn. If that fails, it is kept as a dead letter.",
    fields: [field("Operation", input("name", { required: true })), jsonField("Input", "input")],
    verb: "Signal",
    async act({ name, input }) {
      await post(path("entities", id, "operations", name), checked("input", input));
      return `Sent ${name}.`;
    },
  });
}

/** @param {string} id */
function setAside(id) {
  ask({
    title: `Set aside the operation that blocks ${id}?`,
    text: "Those behind it then run. A signal becomes a dead letter, which can be sent again. A call fails, and its caller is told.",
    verb: "Set aside",
    isDangerous: true,
    act: async () => `Set ${(await post(path("entities", id, "set-aside"))).name} aside.`,
  });
}
