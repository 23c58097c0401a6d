// One instance: how it stands and why, its graphs, its timeline and its children.

import { instanceButtons } from "../actions.js";
import { get, hasStatus, path } from "../api.js";
import { h } from "../dom.js";
import { moment, words } from "../format.js";
import { graphCards } from "../history/graph.js";
import { Reader } from "../history/reader.js";
import { timelineCard } from "../history/timeline.js";
import { badge, card, cardHead, chip, empty, facts, failureAlarm, headingOfOne, link, stallAlarm } from "../parts.js";
import { payload } from "../payload.js";
import { address, numberIn } from "../route.js";
import { may } from "../session.js";
import { deadLettersOf } from "./dead-letters.js";
import { effectsOf } from "./effects.js";
import { instanceListing, lifetime } from "./instances.js";

/** @import { Instance, Page } from "../types.js" */

const ADVICE = "Nothing is lost. It goes on when a worker with working code takes it, and Resume has one try now.";
const KEYS_ADVICE = "No step runs until someone has chosen its keys.";

/** @param {string} id @returns {Page} */
export function instancePage(id) {
  const children = instanceListing(10);
  const letters = deadLettersOf(id);
  /** @type {Instance | null} */
  let instance = null;
  /** @type {Reader | null} */
  let reader = null;
  const effects = effectsOf(id);

  /** @param {AbortSignal} signal @returns {Promise<Instance>} */
  const read = (signal) =>
    get(path("instances", id), {}, signal).catch((error) => {
      if (hasStatus(error, 404)) instance = reader = null;
      throw error;
    });

  /** @param {Instance} found @param {AbortSignal} signal */
  async function readHistory(found, signal) {
    const wanted = new Reader(found, numberIn("execution") ?? found.execution, numberIn("from") ?? 0);
    if (reader?.identity !== wanted.identity) reader = wanted;
    const current = reader;
    const hasMore = await current.load(signal);
    if (!hasMore) await effects.load(current, signal);
    return hasMore;
  }

  return {
    async load(signal) {
      instance = await read(signal);
      const history = may("read_history") && readHistory(instance, signal);
      const [hasMore] = await Promise.all([history, children.load(path("instances", id, "children"), {}, signal), letters.load(signal)]);
      return hasMore;
    },
    view() {
      if (!instance) return headingOfOne(id, null, null);
      return [
        headingOfOne(id, badge(instance.status), instanceButtons(instance)),
        instance.stall_reason && stallAlarm(instance.stall_reason, instance.awaits_keys ? KEYS_ADVICE : ADVICE),
        instance.failure && failureAlarm(instance.failure),
        card("Details", h("div", { class: "padded" }, details(instance))),
        letters.view(),
        reader && graphCards(reader.graphs),
        reader && effects.view(reader),
        reader && timelineCard(instance, reader),
        !may("read_history") && card("Timeline", cardHead("Timeline"), empty("You lack the permission to read histories.")),
        payloads(instance),
        Boolean(children.items?.length) && card("Children", cardHead("Children"), children.view("")),
      ];
    },
  };
}

/** @param {Instance} instance */
function details(instance) {
  const { name, version, parent, schedule, custom_status, priority, attempt } = instance;
  const tag = (/** @type {[string, string]} */ [key, value]) =>
    [h("a", { href: address("instances", null, { tag: `${key}=${value}` }) }, chip(`${key}: ${value}`)), " "];
  return facts({
    Orchestration: [h("a", { href: address("instances", null, { name }) }, name), version && [" ", chip(version)]],
    Created: moment(instance.created_at),
    Starts: instance.status === "pending" && moment(instance.start_at),
    Updated: !instance.ended_at && moment(instance.updated_at),
    Ended: moment(instance.ended_at),
    Duration: lifetime(instance),
    "Custom status": typeof custom_status === "string" && custom_status.slice(0, 1000),
    Parent: parent && link("instances", parent.id),
    "If its parent ends": !instance.ended_at && instance.on_parent_end && words(instance.on_parent_end),
    Schedule: schedule && link("schedules", schedule),
    Attempt: attempt > 1 && attempt,
    "Task queue": instance.queue !== "default" && instance.queue,
    Priority: priority !== "normal" && words(priority),
    Timeout: instance.timeout,
    Tags: Object.entries(instance.tags).map(tag),
    Memo: Object.entries(instance.memo).map(([key, value]) => [chip(`${key}: ${value}`), " "]),
  });
}

/** @param {Instance} instance */
function payloads({ input, output, custom_status }) {
  const isShownAbove = typeof custom_status === "string" && custom_status.length <= 1000;
  const shown = [payload("Input", input), payload("Output", output), !isShownAbove && payload("Custom status", custom_status)];
  return shown.some(Boolean) && card("Payloads", h("div", { class: "padded pair" }, shown));
}
