// Folds a history's events into the rows of a timeline: one for each call with all its attempts, or each milestone.

import { words } from "../format.js";

/** @import { HistoryEvent } from "../types.js" */

/**
 * An attempt, a timer, or the pause before another attempt.
 * @typedef {object} Span
 * @property {HistoryEvent} begin
 * @property {HistoryEvent | null} end
 * @property {string} tone How it ended, as a status. It is `running` until then.
 * @property {boolean} isPause
 */

/**
 * @typedef {object} Row
 * @property {string} title
 * @property {string} drawing
 * @property {Span[]} spans Never empty. A milestone has one, which ends where it begins.
 * @property {boolean} isUndone
 */

/** The drawings of the events that begin something which a later event ends. */
const BEGINNINGS = new Map([
  ["activity_scheduled", "activity"],
  ["child_scheduled", "child"],
  ["entity_called", "entity"],
  ["timer_created", "timer"],
  ["lock_requested", "lock"],
]);

const ENDINGS = new Map([
  ["activity_completed", "completed"],
  ["child_completed", "completed"],
  ["operation_completed", "completed"],
  ["timer_fired", "completed"],
  ["lock_granted", "completed"],
  ["activity_failed", "failed"],
  ["child_failed", "failed"],
  ["operation_failed", "failed"],
  ["timer_cancelled", "cancelled"],
]);

/** @type {Map<string, [drawing: string, tone: string]>} */
const MILESTONES = new Map([
  ["started", ["running", "idle"]],
  ["completed", ["completed", "completed"]],
  ["failed", ["failed", "failed"]],
  ["aborted", ["failed", "failed"]],
  ["terminated", ["terminated", "idle"]],
  ["continued_as_new", ["again", "running"]],
  ["retrying", ["again", "stalled"]],
  ["rewound", ["rewind", "suspended"]],
  ["undo_began", ["rewind", "stalled"]],
  ["keys_inherited", ["again", "idle"]],
  ["call_left_open", ["activity", "running"]],
  ["replaced", ["terminated", "idle"]],
  ["suspended", ["suspended", "suspended"]],
  ["resumed", ["running", "running"]],
  ["inputs_accepted", ["running", "suspended"]],
  ["cancel_requested", ["cancelled", "idle"]],
  ["event_raised", ["event", "running"]],
  ["event_set_aside", ["event", "stalled"]],
  ["event_sent", ["event", "idle"]],
  ["entity_signalled", ["entity", "idle"]],
  ["lock_released", ["lock", "idle"]],
]);

const UNSHOWN = new Set(["guest_ran", "rules_adopted", "receipt_requested", "receipt_arrived"]);

/** Whether it is a task graph's own record. @param {HistoryEvent} event */
export function isOfGraph({ type, output }) {
  return type === "side_effect" && typeof output === "object" && output !== null && "outlast_graph" in output;
}

/** A row for one event by itself. @param {HistoryEvent} event @returns {Row} */
export function milestone(event) {
  const { type, name } = event;
  const [drawing, tone] = MILESTONES.get(type) ?? [BEGINNINGS.get(type) ?? "note", ENDINGS.get(type) ?? "idle"];
  if (type === "earlier_outcome") {
    const outcome = event.failure ? "failed" : "completed";
    const title = `Step ${event.of_step} of execution ${event.execution} ${outcome}`;
    return { title, drawing: "activity", spans: [{ begin: event, end: event, tone: outcome, isPause: false }], isUndone: false };
  }
  const title = name && type !== "started" ? `${words(type)}: ${name}` : words(type);
  return { title, drawing, spans: [{ begin: event, end: event, tone, isPause: false }], isUndone: false };
}

export class Steps {
  /** @type {Row[]} */
  rows = [];
  /** @type {Map<number | undefined, {row: Row, span: Span}>} */
  #byStep = new Map();
  /** The timers of total timeouts, each with the step of its call. @type {Map<number | undefined, number | undefined>} */
  #deadlines = new Map();
  /** The calls whose pause is over, so that their next attempt is coming. @type {Row[]} */
  #due = [];
  /** From a rewind to the next turn, events are copies. */
  #isCopying = false;

  /** @param {HistoryEvent} event */
  add(event) {
    const drawing = BEGINNINGS.get(event.type);
    if (event.type === "turn_started") [this.#isCopying, this.#due] = [false, []];
    else if (event.type === "rewound") this.#rewind(event);
    else if (event.origin === "activity_timeout") this.#deadlines.set(event.step, event.of_step);
    else if (drawing) this.#begin(event, drawing);
    // A copy of news is delivered again, and shown then.
    else if (this.#isCopying && !["suspended", "resumed", "inputs_accepted", "terminated", "aborted", "replaced"].includes(event.type)) return;
    else if (!this.#end(event) && !UNSHOWN.has(event.type) && !isOfGraph(event)) this.rows.push(milestone(event));
  }

  /** @param {HistoryEvent} event @param {string} drawing */
  #begin(event, drawing) {
    const isPause = event.origin === "retry";
    const due = this.#due.findIndex(({ spans: [{ begin }] }) => begin.type === event.type && begin.name === event.name);
    const continued = isPause ? this.#byStep.get(event.of_step)?.row : due >= 0 && this.#due.splice(due, 1)[0];
    const row = continued || { title: titleOf(event), drawing, spans: [], isUndone: false };
    if (!continued) this.rows.push(row);

    // A step that a rewind sends again goes on in a row of its own.
    const earlier = this.#byStep.get(event.step);
    if (earlier) {
      earlier.row.isUndone = true;
      if (!earlier.span.end) Object.assign(earlier.span, { end: event, tone: "cancelled" });
      for (const span of earlier.row.spans) this.#byStep.set(span.begin.step, { row, span });
    }
    const span = { begin: event, end: null, tone: "running", isPause };
    row.spans.push(span);
    row.isUndone = false;
    this.#byStep.set(event.step, { row, span });
  }

  /** Gives whether it ended something. @param {HistoryEvent} event */
  #end(event) {
    const tone = ENDINGS.get(event.type);
    if (tone && this.#deadlines.has(event.step)) {
      const last = this.#byStep.get(this.#deadlines.get(event.step))?.row.spans.at(-1);
      if (last && event.type === "timer_fired") Object.assign(last, { end: event, tone: "failed" });
      return true;
    }
    const found = this.#byStep.get(event.step);
    if (!tone || !found) return false;
    Object.assign(found.span, { end: event, tone });
    found.row.isUndone = false;
    if (found.span.isPause && event.type === "timer_fired") this.#due.push(found.row);
    return true;
  }

  /** @param {HistoryEvent} event */
  #rewind(event) {
    const first = event.index - (event.undoes ?? 0);
    for (const row of this.rows) row.isUndone ||= row.spans.some(({ begin, end }) => (end ?? begin).index >= first);
    this.rows.push(milestone(event));
    this.#isCopying = true;
  }
}

/** @param {HistoryEvent} event */
function titleOf({ type, name, origin }) {
  if (type === "lock_requested") return "Lock";
  if (type !== "timer_created") return name ?? words(type);
  return origin === "event_timeout" ? `Wait for ${name}` : origin === "retry" ? "Pause before a retry" : "Sleep";
}
