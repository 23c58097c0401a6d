// What a saga has undone and still owes, and what an instance that was stopped has left standing.

import { get, path } from "../api.js";
import { h } from "../dom.js";
import { card, cardHead } from "../parts.js";
import { lineList, stepList } from "../step-list.js";

/** @import { Reader } from "../history/reader.js" */
/** @import { Effects } from "../types.js" */

/** The server reads the whole history for the effects, so they are asked for only after one of these. */
const OCCASIONS = new Set(["undo_began", "aborted", "terminated"]);

/** @param {string} id */
export function effectsOf(id) {
  /** @type {{reader: Reader, events: number, effects: Effects | null} | null} */
  let known = null;

  return {
    /** @param {Reader} reader @param {AbortSignal} signal */
    async load(reader, signal) {
      const events = reader.events.length;
      if (known?.reader === reader && known.events === events) return;
      const isWanted = reader.isCurrent && reader.events.some(({ type }) => OCCASIONS.has(type));
      const effects = isWanted ? await get(path("instances", id, "effects"), {}, signal) : null;
      known = { reader, events, effects };
    },
    /** @param {Reader} reader */
    view(reader) {
      if (known?.reader !== reader || !known.effects) return null;
      const { owed, compensated, standing, unconfirmed } = known.effects;
      const lists = [
        owed.length > 0 && lineList("Compensations still owed", owed),
        compensated.length > 0 && stepList("Compensations that ran", id, compensated),
        standing.length > 0 && stepList("Not undone", id, standing),
        unconfirmed.length > 0 && stepList("May have run", id, unconfirmed),
      ];
      return lists.some(Boolean) && card("Effects", cardHead("Effects"), h("div", { class: "padded pair" }, lists));
    },
  };
}
