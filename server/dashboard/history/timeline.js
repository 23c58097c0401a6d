// The timeline of an execution: its tabs, its search and its pages.

import { h } from "../dom.js";
import { counted, duration, number } from "../format.js";
import { card, cardHead, empty, pager, search } from "../parts.js";
import { changed, current, numberIn } from "../route.js";
import { rowView } from "./row.js";
import { milestone } from "./steps.js";

/** @import { Summary } from "../types.js" */
/** @import { Reader } from "./reader.js" */
/** @import { Row } from "./steps.js" */

const PAGE = 100;
const UNPAGED = { page: null, event: null };

/** @type {[string, {label: string, nothing: string, keeps: (row: Row) => boolean}][]} */
const KINDS = [
  ["", { label: "Steps", nothing: "No step matches.", keeps: () => true }],
  ["open", { label: "Open", nothing: "No step is open.", keeps: (row) => !row.isUndone && row.spans.some(({ end }) => !end) }],
  ["failures", { label: "Failures", nothing: "Nothing has failed.", keeps: (row) => row.spans.some(({ tone }) => tone === "failed") }],
  ["events", { label: "Events", nothing: "No event matches.", keeps: () => true }],
];
const TABS = new Map(KINDS);

/** @param {Summary} instance @param {Reader} reader */
export function timelineCard(instance, reader) {
  const { query } = current();
  const shown = TABS.has(query.get("show") ?? "") ? (query.get("show") ?? "") : "";
  const tab = (/** @type {[string, {label: string}]} */ [show, { label }]) =>
    h("a", { href: changed({ show, ...UNPAGED }), "aria-current": show === shown && "true" }, label);
  const head = cardHead("Timeline",
    h("nav", { class: "tabs", "aria-label": "What to show" }, [...TABS].map(tab)),
    executions(instance, reader),
    h("div", { class: "push" }, search("find", "Find a step", UNPAGED)),
  );

  const rows = matching(reader, shown, query.get("find") ?? "");
  const chosen = numberIn("event");
  const pages = Math.max(1, Math.ceil(rows.length / PAGE));
  const pageOfChosen = Math.floor(rows.findIndex(({ spans }) => spans[0].begin.index === chosen) / PAGE) + 1;
  const page = Math.max(1, Math.min(pageOfChosen || numberIn("page") || 1, pages));
  const visible = rows.slice((page - 1) * PAGE, page * PAGE);
  const turn = (/** @type {number} */ to) => (to === page || to < 1 || to > pages ? null : changed({ page: to, event: null }));

  const isOver = !reader.isCurrent || instance.ended_at !== null;
  const scale = scaleOf(visible, isOver);
  const setting = { ...scale, id: instance.id, isCurrent: reader.isCurrent, isOver, chosen, page };
  const range = `${number((page - 1) * PAGE + 1)} to ${number((page - 1) * PAGE + visible.length)} of ${number(rows.length)}. `;
  return card("Timeline",
    head,
    visible.length === 0 ? empty(reader.isBehind ? "Reading…" : (TABS.get(shown)?.nothing ?? "")) : [
      axis(scale, Date.parse(reader.events[0].at)),
      h("ol", { class: "timeline" }, visible.map((row) => rowView(row, setting))),
    ],
    pager([pages > 1 && range, progress(reader)], { First: turn(1), Previous: turn(page - 1), Next: turn(page + 1), Last: turn(pages) }),
  );
}

/** @type {WeakMap<Reader, Row[]>} */
const rowsOfEvents = new WeakMap();

/** @param {Reader} reader @param {string} shown @param {string} find */
function matching(reader, shown, find) {
  let rows = reader.steps.rows;
  if (shown === "events") {
    rows = rowsOfEvents.get(reader) ?? [];
    for (const event of reader.events.slice(rows.length)) rows.push(milestone(event));
    rowsOfEvents.set(reader, rows);
  }
  const wanted = find.trim().toLowerCase();
  const isFound = (/** @type {Row} */ { title, spans }) =>
    title.toLowerCase().includes(wanted) ||
    spans.some(({ begin }) => `${begin.step}` === wanted || begin.instance?.toLowerCase().includes(wanted));
  return rows.filter((row) => TABS.get(shown)?.keeps(row) && (!wanted || isFound(row)));
}

/**
 * The stretch of time that the rows cover. What is still open runs off its end, so that a wait of days does not
 * squeeze all else into a line.
 * @param {Row[]} rows
 * @param {boolean} isOver
 */
function scaleOf(rows, isOver) {
  const spans = rows.flatMap((row) => row.spans);
  const times = spans.flatMap(({ begin, end }) => [Date.parse(begin.at), Date.parse((end ?? begin).at)]);
  const start = times.reduce((one, other) => Math.min(one, other), Infinity);
  const length = Math.max(4, times.reduce((one, other) => Math.max(one, other), start) - start);
  return { start, length: !isOver && spans.some(({ end }) => !end) ? (length * 4) / 3 : length };
}

/** @param {{start: number, length: number}} scale @param {number} origin */
function axis({ start, length }, origin) {
  const ticks = [0, 1, 2, 3, 4].map((quarter) => h("span", {}, duration(start - origin + (length * quarter) / 4)));
  return h("div", { class: "axis lanes", "aria-hidden": "true" },
    h("span", {}, "Step"),
    h("div", { class: "ticks" }, ticks),
    h("span", { class: "took" }, "Duration"),
  );
}

/** @param {Summary} instance @param {Reader} reader */
function executions({ execution: latest }, { execution, oldestExecution }) {
  if (latest === 0 && execution === 0) return null;
  const numbers = Array.from({ length: Math.min(latest - oldestExecution + 1, 101) }, (_, back) => latest - back);
  const onchange = (/** @type {{target: HTMLSelectElement}} */ { target }) =>
    (location.hash = changed({ execution: target.value, from: null, task: null, ...UNPAGED }));
  const option = (/** @type {number} */ n) =>
    h("option", { value: n === latest ? "" : n, selected: n === execution, key: `${n} ${n === execution}` },
      `Execution ${n}${n === latest ? " (current)" : ""}`);
  return h("div", {}, h("select", { "aria-label": "Execution", onchange }, numbers.map(option)));
}

/** @param {Reader} reader */
function progress({ events, from, total, isBehind, isFull }) {
  const end = from + events.length;
  if (isBehind && !isFull) return `Reading: ${number(end)}${total ? ` of ${number(total)}` : ""} events so far…`;
  if (!isFull && from === 0) return `The history has ${counted(end, "event")}.`;
  return [
    `This is only a part of the history, events ${number(from)} to ${number(end - 1)}. `,
    from > 0 && [h("a", { href: changed({ from: null, ...UNPAGED }) }, "Read the first part"), ". "],
    isFull && [h("a", { href: changed({ from: end, ...UNPAGED }) }, "Read the next part"), "."],
  ];
}
