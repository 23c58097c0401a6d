// One row of a timeline: its name, its bars, and what it shows when it is opened.

import { rerunButton } from "../actions.js";
import { h } from "../dom.js";
import { ago, duration, moment, words } from "../format.js";
import { icon } from "../icons.js";
import { badge, chip, facts, failureAlarm, link } from "../parts.js";
import { payload } from "../payload.js";
import { changed, replace } from "../route.js";

/** @import { Row, Span } from "./steps.js" */

/**
 * @typedef {object} Setting
 * @property {string} id The instance.
 * @property {boolean} isCurrent Whether the execution is its current one.
 * @property {boolean} isOver Whether the execution has ended, so that open steps stay so.
 * @property {number | null} chosen The first event of the row that is opened.
 * @property {number} page
 * @property {number} start The time at the left edge.
 * @property {number} length The time from there to the right edge.
 */

/** A call can have any number of attempts. The latest are shown. */
const MOST_SPANS = 40;
const RERUNNABLE = ["activity_scheduled", "child_scheduled", "timer_created"];

/** @param {Row} row @param {Setting} setting */
export function rowView(row, setting) {
  const [{ begin }, last] = [row.spans[0], row.spans[row.spans.length - 1]];
  const isOpened = begin.index === setting.chosen;
  const isAbandoned = !last.end && (setting.isOver || row.isUndone);
  const tone = isAbandoned ? "idle" : last.isPause && !last.end ? "stalled" : last.tone;
  const attempts = row.spans.filter(({ isPause }) => !isPause);
  const state = isAbandoned ? "No outcome" : stateOf(last);
  const failure = attempts.at(-1)?.end?.failure;
  const onclick = () => replace(changed({ event: isOpened ? null : begin.index, page: setting.page > 1 ? setting.page : null }));

  return h("li", { key: begin.index, "data-tone": tone, class: row.isUndone && "undone" },
    h("button", { class: "lanes", "data-item": true, "aria-expanded": String(isOpened), onclick },
      h("span", { class: "title" },
        icon(row.drawing),
        h("b", { class: "clip", title: row.title }, row.title),
        h("span", { class: "quiet clip" }, failure?.kind ?? begin.instance ?? begin.entities?.join(", ")),
        attempts.length > 1 && chip(`${attempts.length} attempts`),
        begin.compensation && chip("compensation"),
        row.isUndone && chip("undone"),
      ),
      h("span", { class: "track" }, row.spans.slice(-MOST_SPANS).map((span) => bar(span, setting, isAbandoned))),
      h("span", { class: "took" }, last.end !== begin && [
        isAbandoned ? null : took(begin.at, last),
        h("span", { title: state }, icon(tone), h("span", { class: "unseen" }, state)),
      ]),
    ),
    isOpened && details(row, attempts, last.end !== begin && badge(tone, state), setting),
  );
}

/** @param {Span} span */
function stateOf({ begin, end, tone, isPause }) {
  if (!end) return isPause ? "Waiting to retry" : begin.type === "timer_created" ? "Waiting" : "Open";
  if (end.type === "timer_cancelled") return "Withdrawn";
  if (end.type === "timer_fired") return tone === "failed" || begin.origin === "event_timeout" ? "Timed out" : "Fired";
  return words(tone);
}

/** @param {string} since @param {Span} span */
function took(since, { begin, end }) {
  if (!end && begin.due_at) return ago(begin.due_at);
  return duration((end ? Date.parse(end.at) : Date.now()) - Date.parse(since));
}

/** @param {Span} span @param {Setting} setting @param {boolean} isAbandoned */
function bar({ begin, end, tone, isPause }, { start, length }, isAbandoned) {
  const share = (/** @type {string} */ time) => (Date.parse(time) - start) / length;
  const [from, to] = [share(begin.at), end ? share(end.at) : 1];
  const kind = end === begin ? "point" : isPause ? "pause" : begin.type === "timer_created" ? "timer" : "call";
  const shade = isPause || (!end && isAbandoned) ? "idle" : tone;
  return h("i", { class: end ? kind : `${kind} open`, "data-tone": shade, "--from": from, "--length": Math.max(0, to - from) });
}

/** @param {Row} row @param {Span[]} attempts @param {import("../dom.js").Child} state @param {Setting} setting */
function details({ spans, isUndone }, attempts, state, { id, isCurrent }) {
  const [{ begin }, last] = [spans[0], spans[spans.length - 1]];
  const payloads = [payload("Input", begin.input), payload("Output", last.end?.output)];
  const canRerun = isCurrent && !isUndone && RERUNNABLE.includes(begin.type) && !spans[0].isPause;
  const rerun = canRerun && begin.step !== undefined && rerunButton(id, begin.step);
  const failed = (/** @type {Span} */ { end }, /** @type {number} */ index) =>
    index >= attempts.length - MOST_SPANS && end?.failure &&
    failureAlarm(end.failure, attempts.length > 1 ? `Attempt ${index + 1}: ${end.failure.kind}` : undefined);
  const instances = new Set(attempts.slice(-MOST_SPANS).flatMap((span) => span.begin.instance ?? []));
  return h("div", { class: "opened stack" },
    facts({
      Status: state,
      Step: begin.step,
      [last.end === begin ? "Time" : "Began"]: moment(begin.at),
      Ended: last.end !== begin && moment(last.end?.at),
      [last.isPause ? "Next attempt" : "Due"]: moment(last.begin.due_at),
      Instance: [...instances].map((other) => h("div", {}, link("instances", other))),
      "If this instance ends": begin.on_parent_end && words(begin.on_parent_end),
      Entities: begin.entities?.map((entity) => h("div", {}, link("entities", entity))),
    }),
    attempts.map(failed),
    payloads.some(Boolean) && h("div", { class: "pair" }, payloads),
    rerun && h("div", { key: "rerun" }, rerun),
  );
}
