// Draws a task graph with the state of each task.

import { h, svg } from "../dom.js";
import { duration, moment, number, words } from "../format.js";
import { icon } from "../icons.js";
import { badge, card, cardHead, facts, failureAlarm, quiet } from "../parts.js";
import { payload } from "../payload.js";
import { changed, current, replace } from "../route.js";
import { layOut } from "./layout.js";

/** @import { Graph, Task } from "../types.js" */

const [WIDTH, HEIGHT, GAP_X, GAP_Y] = [184, 54, 60, 14];
/** Past these, a drawing tells nothing. */
const [MOST_TASKS, MOST_LINES] = [300, 2000];
const MOST_GRAPHS = 10;

/** The states of tasks, the most telling first, and then those of graphs. */
const TONES = new Map([
  ["aborted", "failed"],
  ["waiting", "running"],
  ["unstarted", "idle"],
  ["skipped", "cancelled"],
  ["finished", "completed"],
  ["running", "running"],
  ["abandoned", "cancelled"],
]);

/** @param {string} state */
const toneOf = (state) => TONES.get(state) ?? "idle";

/** @param {Graph[]} graphs */
export function graphCards(graphs) {
  const hidden = Math.max(0, graphs.length - MOST_GRAPHS);
  return [
    hidden > 0 && h("p", { class: "quiet" }, `These are the last ${MOST_GRAPHS} of ${number(graphs.length)} graphs.`),
    graphs.slice(hidden).map((graph, index) => graphCard(graph, hidden + index)),
  ];
}

/** @param {Graph} graph @param {number} index */
function graphCard({ name, state, tasks }, index) {
  const keyOf = (/** @type {number} */ place) => `${index}.${place}`;
  const chosenKey = current().query.get("task");
  const chosen = tasks.find((_, place) => keyOf(place) === chosenKey);
  /** @param {number} place @param {import("../dom.js").Props} [position] */
  const box = (place, position) => {
    const task = tasks[place];
    const onclick = () => replace(changed({ task: task === chosen ? null : keyOf(place) }));
    const props = { class: "task", key: place, title: task.name, "data-tone": toneOf(task.state), onclick };
    return h("button", { ...props, ...position, "aria-expanded": String(task === chosen) },
      icon(toneOf(task.state)),
      h("b", { class: "clip" }, task.name),
      h("small", { class: "clip" }, words(task.state), took(task)),
    );
  };
  const byState = [...TONES.keys()].map((wanted) => [...tasks.keys()].filter((place) => tasks[place].state === wanted));
  const tally = byState.filter(({ length }) => length).map((places) => `${number(places.length)} ${tasks[places[0]].state}`);
  const isDrawn = tasks.length <= MOST_TASKS && tasks.reduce((sum, { needs }) => sum + needs.length, 0) <= MOST_LINES;

  return card(`Graph ${index + 1}`,
    cardHead(name, badge(toneOf(state), words(state)), h("span", { class: "quiet push" }, tally.join(" · "))),
    h("div", { class: "canvas scroll", "--task-width": `${WIDTH}px`, "--task-height": `${HEIGHT}px` },
      isDrawn ? drawing(tasks, box) : h("div", { class: "stack" },
        quiet(`It is too large to draw. These are up to ${MOST_TASKS} of its tasks, the aborted and the waiting first.`),
        h("div", { class: "task-list" }, byState.flat().slice(0, MOST_TASKS).map((place) => box(place))),
      ),
    ),
    chosen && details(chosen, tasks),
  );
}

/** @param {Task[]} tasks @param {(place: number, position: import("../dom.js").Props) => Element} box */
function drawing(tasks, box) {
  const { places, columns, rows } = layOut(tasks.map(({ needs }) => needs));
  const corners = places.map(({ column, row }) => ({ x: column * (WIDTH + GAP_X), y: row * (HEIGHT + GAP_Y) }));
  /** @param {number} from @param {number} to */
  const line = (from, to) => {
    const [x1, y1, x2, y2] = [corners[from].x + WIDTH, corners[from].y + HEIGHT / 2, corners[to].x, corners[to].y + HEIGHT / 2];
    const d = `M${x1} ${y1}C${x1 + GAP_X * 0.6} ${y1} ${x2 - GAP_X * 0.6} ${y2} ${x2} ${y2}`;
    return svg("path", { d, class: tasks[from].state === "finished" && "met" });
  };
  const size = { "--width": `${columns * (WIDTH + GAP_X) - GAP_X}px`, "--height": `${rows * (HEIGHT + GAP_Y) - GAP_Y}px` };
  return h("div", { class: "drawing", ...size },
    svg("svg", { "aria-hidden": "true" }, tasks.map(({ needs }, to) => needs.map((from) => line(from, to)))),
    corners.map(({ x, y }, place) => box(place, { "--x": `${x}px`, "--y": `${y}px` })),
  );
}

/** @param {Task} task */
function took({ started_at, ended_at }) {
  return started_at && ended_at && ` · ${duration(Date.parse(ended_at) - Date.parse(started_at))}`;
}

/** @param {Task} task @param {Task[]} tasks */
function details(task, tasks) {
  const needs = task.needs.slice(0, 20).map((place) => tasks[place].name).join(", ");
  return h("div", { class: "chosen-task padded stack", key: "chosen" },
    facts({
      Task: task.name,
      Status: badge(toneOf(task.state), task.timed_out ? "Timed out" : words(task.state)),
      [words(task.kind)]: task.target,
      Description: task.description,
      Needs: task.needs.length > 20 ? `${needs} and ${number(task.needs.length - 20)} more` : needs,
      Began: moment(task.started_at),
      Ended: moment(task.ended_at),
    }),
    task.failure && failureAlarm(task.failure),
    payload("Result", task.result),
  );
}
