// The dialogs that run steps again. Each shows what its dry run says before it can be confirmed.

import { path, post, Problem } from "./api.js";
import { ask, checkbox, field, input } from "./dialog.js";
import { h } from "./dom.js";
import { object } from "./json.js";
import { begin, steer } from "./orders.js";
import { alarm } from "./parts.js";
import { stepList } from "./step-list.js";

/** @import { Preview } from "./dialog.js" */
/** @import { Hazard, Plan } from "./types.js" */

/** The server's own words name flags of the command line. */
const HAZARDS = new Map([
  ["forgets", "These steps have had an effect that is not undone. They would be forgotten, and may run again. Only force allows that."],
  ["compensated", "A saga has been undone, so it can go back only to its first step. Enter that step for the instance that took it."],
  ["purged_child", "This child had effects and was purged, so it would repeat them. Only force allows that."],
  ["keys_in_doubt", "These steps may have undone earlier ones, or may not have finished. Choose the idempotency keys."],
]);

/** @param {string} id */
export function rewind(id) {
  const fields = (/** @type {Record<string, string>} */ { step, force }) =>
    ({ step: step ? Number(step) : undefined, force: Boolean(force) });
  ask({
    title: `Rewind ${id}?`,
    text: "Finished steps keep their results, and its ending runs again. With a step, it goes back to that one and forgets those after it.",
    fields: [
      field("Step", input("step", { type: "number", min: 0, step: 1 }), "optional"),
      checkbox("Force it, even if an effect is forgotten or repeated", "force"),
    ],
    preview: (given) => dryRun(id, "rewind", fields(given)),
    verb: "Rewind",
    act: (given) => steer(id, "rewind", "Rewound", object(fields(given))),
  });
}

/** @param {string} id @param {string} status */
export function restart(id, status) {
  const hasCompleted = status === "completed";
  const choice = h("div", { hidden: true }, keysField());
  const fields = (/** @type {Record<string, string>} */ given) => ({ id: given.id, keys: given.keys || undefined });
  const offerKeys = (/** @type {Hazard} */ { kind }) => (choice.hidden &&= kind !== "keys_in_doubt");
  ask({
    title: `Restart ${id}?`,
    text: hasCompleted
      ? "It has completed. A restart runs every step again under a new idempotency key, and so repeats its effects."
      : "It runs from the start, with the same input and options. A step that stands keeps its idempotency key.",
    fields: [field("New id", input("id", { required: true, value: `${id}-again` }), "or its own"), choice],
    preview: (given) => dryRun(id, "restart", fields(given), offerKeys),
    verb: hasCompleted ? "Run it all again" : "Restart",
    isDangerous: hasCompleted,
    act: (given) => begin(path("instances", id, "restart"), object(fields(given))),
  });
}

/** For a retry that has stalled until it is told. @param {string} id */
export function chooseKeys(id) {
  ask({
    title: `Choose the keys of ${id}`,
    text: "Its last attempt took steps after a failure, which may have been refunds. The same keys skip an effect that was undone, and new ones repeat an effect that stands.",
    fields: keysField({ required: true }),
    verb: "Resume",
    act: ({ keys }) => steer(id, "resume", "Resumed", object({ keys })),
  });
}

/** @param {import("./dom.js").Props} props */
function keysField(props = {}) {
  return field("Idempotency keys", h("select", { name: "keys", ...props },
    h("option", { value: "" }, "Not chosen"),
    h("option", { value: "same" }, "The same: its effects all stand"),
    h("option", { value: "new" }, "New: its effects were all undone"),
  ));
}

/**
 * @param {string} id
 * @param {string} verb
 * @param {Record<string, unknown>} fields
 * @param {(hazard: Hazard) => unknown} [onHazard]
 * @returns {Promise<Preview>}
 */
async function dryRun(id, verb, fields, onHazard) {
  try {
    /** @type {Plan} */
    const { again, kept, forgotten } = await post(path("instances", id, verb), object({ ...fields, dry_run: true }));
    const view = [
      stepList("Runs again", id, again),
      kept.length > 0 && stepList("Kept", id, kept),
      forgotten.length > 0 && stepList("Forgotten", id, forgotten),
    ];
    return { view, isAllowed: true };
  } catch (error) {
    if (!(error instanceof Problem && error.hazard)) throw error;
    const { kind, steps } = error.hazard;
    onHazard?.(error.hazard);
    const why = h("p", {}, HAZARDS.get(kind) ?? error.message);
    return { view: alarm("stalled", "It is not safe", why, steps.length > 0 && stepList("Because of", id, steps)), isAllowed: false };
  }
}
