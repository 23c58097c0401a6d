// The list of schedules, and one schedule with its runs.

import { call, get, hasStatus, path, post } from "../api.js";
import { ask, atOnce, field, input, jsonField } from "../dialog.js";
import { h } from "../dom.js";
import { ago, moment, number, words } from "../format.js";
import { checked, object } from "../json.js";
import { Listing } from "../listing.js";
import { badge, button, card, cardHead, chip, facts, failureAlarm, heading, headingOfOne, link, quiet, stallAlarm } from "../parts.js";
import { payload } from "../payload.js";
import { address } from "../route.js";
import { may } from "../session.js";
import { instanceListing } from "./instances.js";

/** @import { Page, Schedule } from "../types.js" */

const OVERLAPS = ["skip", "buffer_one", "buffer_all", "allow", "cancel", "terminate"];

/** @returns {Page} */
export function schedulesPage() {
  /** @type {Listing<Schedule>} */
  const listing = new Listing("schedules", [
    ["Id", "auto", ({ id }) => id],
    ["Status", "140px", standing],
    ["Orchestration", "14%", ({ name }) => name],
    ["Times", "21%", times],
    ["Next run", "120px", ({ next_at }) => quiet(ago(next_at))],
    ["Last run", "25%", ({ last_run }) => last_run && link("instances", last_run)],
  ]);
  return {
    load: (signal) => listing.load(path("schedules"), {}, signal),
    view: () => [
      heading("Schedules", may("create") && button("Create a schedule", create, { kind: "primary", drawing: "plus" })),
      card("Schedules", listing.view("This hub has no schedules.")),
    ],
  };
}

/** @param {string} id @returns {Page} */
export function schedulePage(id) {
  const runs = instanceListing();
  /** @type {Schedule | null} */
  let schedule = null;
  return {
    async load(signal) {
      schedule = await get(path("schedules", id), {}, signal).catch((error) => {
        if (hasStatus(error, 404)) schedule = null;
        throw error;
      });
      await runs.load(path("instances"), { schedule: id }, signal);
    },
    view() {
      if (!schedule) return headingOfOne(id, null, null);
      const { stall_reason, last_failure } = schedule;
      return [
        headingOfOne(id, standing(schedule), buttons(schedule)),
        stall_reason ? stallAlarm(stall_reason, "It goes on by itself once the cause is fixed.")
          : last_failure && failureAlarm(last_failure, `The last run failed: ${last_failure.kind}`),
        card("Details", h("div", { class: "padded stack" }, details(schedule), payload("Input", schedule.input))),
        card("Runs", cardHead("Runs"), runs.view("It has no runs.")),
      ];
    },
  };
}

/** @param {Schedule} schedule */
function standing({ stall_reason, paused, next_at }) {
  if (stall_reason) return badge("stalled");
  if (paused) return badge("suspended", "Paused");
  return next_at ? badge("running", "Active") : badge("completed", "Ended");
}

/** @param {Schedule} schedule */
function times({ cron, every, time_zone }) {
  return cron ? [h("code", {}, cron), h("span", { class: "quiet aside" }, time_zone ?? "UTC")] : `Every ${every}`;
}

/** @param {Schedule} schedule */
function details(schedule) {
  const { name, version, missed, waiting } = schedule;
  return facts({
    Orchestration: [name, version && [" ", chip(version)]],
    Times: times(schedule),
    "Next run": moment(schedule.next_at),
    Created: moment(schedule.created_at),
    "If runs overlap": words(schedule.overlap),
    "If times are missed": typeof missed === "string" ? words(missed) : `Catch up on the last ${missed.catch_up}`,
    "Runs started": number(schedule.started),
    "Times skipped": number(schedule.skipped),
    "Times missed": number(schedule.times_missed),
    "Runs waiting": waiting > 0 && number(waiting),
    From: moment(schedule.start_at),
    Until: moment(schedule.end_at),
  });
}

/** @param {Schedule} schedule */
function buttons({ id, paused }) {
  const send = (/** @type {string} */ verb, /** @type {string} */ done) =>
    post(path("schedules", id, verb)).then(() => `${done} ${id}.`);
  const trigger = () =>
    ask({ title: `Run ${id} now?`, text: "It gets one more run, beside its usual times.", verb: "Run now", act: () => send("trigger", "Triggered") });
  const remove = () =>
    ask({
      title: `Delete ${id}?`,
      text: "It starts no more runs. Those that it has started stay, and go on.",
      verb: "Delete",
      isDangerous: true,
      async act() {
        await call("DELETE", path("schedules", id));
        location.hash = address("schedules");
        return `Deleted ${id}.`;
      },
    });
  return [
    may("create") && button("Run now", trigger, { drawing: "activity" }),
    may("steer") && paused && button("Resume", atOnce(() => send("resume", "Resumed")), { kind: "primary", drawing: "running" }),
    may("steer") && !paused && button("Pause", atOnce(() => send("pause", "Paused")), { drawing: "suspended" }),
    may("purge") && button("Delete", remove, { kind: "danger", drawing: "trash" }),
  ];
}

function create() {
  ask({
    title: "Create a schedule",
    fields: [
      field("Id", input("id", { required: true })),
      field("Orchestration", input("name", { required: true })),
      field("Times", input("times", { required: true }), "a cron expression, or an interval such as 15m"),
      field("Time zone", input("time_zone", { placeholder: "UTC" }), "for a cron expression"),
      field("If runs overlap", h("select", { name: "overlap" }, OVERLAPS.map((value) => h("option", { value }, words(value))))),
      jsonField("Input", "input"),
    ],
    verb: "Create",
    async act({ id, name, times, time_zone, overlap, input }) {
      const cadence = /^\s*[\d.]+\s*(?:ms|[smh])/.test(times) ? "every" : "cron";
      const fields = { id, name, overlap, [cadence]: times.trim(), time_zone: time_zone.trim() || undefined };
      await post(path("schedules"), object(fields, { input: checked("input", input) }));
      location.hash = address("schedules", id);
      return `Created ${id}.`;
    },
  });
}
