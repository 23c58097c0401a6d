// The counts by status, which are also the filter by status, and the work that no worker takes.

import { h } from "../dom.js";
import { duration, number, words } from "../format.js";
import { icon } from "../icons.js";
import { alarm, quiet } from "../parts.js";
import { changed, current } from "../route.js";

/** @import { Counts } from "../types.js" */

const STATUSES = ["running", "pending", "suspended", "stalled", "failed", "completed", "cancelled", "terminated"];
const URGENT = ["stalled", "failed"];
/** Work that has waited less is only passing through its queue. */
const LATE_SECONDS = 10;
const MOST_LATE = 5;

/** @param {Counts | null} counts */
export function countsView(counts) {
  const chosen = current().query.get("status")?.toLowerCase().split(",") ?? [];
  const tile = (/** @type {string} */ status) => {
    const [count, isChosen] = [counts?.by_status[status], chosen.includes(status)];
    const href = changed({ status: isChosen ? null : status, after: null });
    const look = !count ? "none" : URGENT.includes(status) ? "urgent" : "";
    return h("a", { class: `card ${look}`, href, "data-tone": status, "aria-current": isChosen && "true" },
      h("span", {}, icon(status), words(status)),
      h("b", {}, count === undefined ? "–" : number(count)),
    );
  };
  return [
    h("nav", { class: "counts", "aria-label": "Counts by status" }, STATUSES.map(tile)),
    counts?.exact === false && h("p", { class: "quiet" }, `The store has counted only the newest ${number(counts.total)} instances.`),
    counts && backlogView(counts.backlog),
  ];
}

/** @param {Counts["backlog"]} backlog */
function backlogView(backlog) {
  const late = backlog.filter(({ waited_seconds }) => waited_seconds >= LATE_SECONDS);
  late.sort((one, other) => other.waited_seconds - one.waited_seconds);
  const lines = late.slice(0, MOST_LATE).map(({ kind, name, queue, due, waited_seconds }) =>
    h("p", {},
      `${words(kind)} ${name}`,
      quiet(` in the queue ${queue}: ${due === null ? "" : `${number(due)} due, `}the oldest for ${duration(waited_seconds * 1000)}`),
    ),
  );
  const more = late.length > MOST_LATE && h("p", { class: "quiet" }, `And ${number(late.length - MOST_LATE)} more.`);
  return late.length > 0 && alarm("stalled", "Work is waiting for a worker", lines, more);
}
