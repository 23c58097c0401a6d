// What can be done to instances, each offered only where the status and the caller's permissions allow it.

import { chooseKeys, restart, rewind } from "./again.js";
import { call, path, post } from "./api.js";
import { ask, atOnce, checkbox, field, input, jsonField } from "./dialog.js";
import { h } from "./dom.js";
import { counted } from "./format.js";
import { checked, object } from "./json.js";
import { begin, steer } from "./orders.js";
import { button } from "./parts.js";
import { address } from "./route.js";
import { may } from "./session.js";

/** @import { Summary } from "./types.js" */

export function startButton() {
  return may("create") && button("Start an instance", start, { kind: "primary", drawing: "plus", shortcut: "n" });
}

/** @param {Summary} instance */
export function instanceButtons({ id, status, ended_at, awaits_keys }) {
  if (ended_at) {
    return [
      status === "failed" && may("steer") && button("Rewind", () => rewind(id), { kind: "primary", drawing: "rewind" }),
      may("create") && button("Restart", () => restart(id, status), { drawing: "again" }),
      may("purge") && button("Purge", () => purge(id), { kind: "danger", drawing: "trash" }),
    ];
  }
  const isHalted = status === "suspended" || status === "stalled";
  const needsKeys = status === "stalled" && awaits_keys;
  const resume = atOnce(() => steer(id, "resume", "Resumed"));
  const suspend = atOnce(() => steer(id, "suspend", "Suspended"));
  return [
    may("raise_event") && button("Raise an event", () => raise(id), { drawing: "event" }),
    may("steer") && [
      needsKeys && button("Choose keys", () => chooseKeys(id), { kind: "primary", drawing: "running" }),
      isHalted && !needsKeys && button("Resume", resume, { kind: "primary", drawing: "running" }),
      status === "stalled" && !needsKeys && button("Accept changed inputs", () => acceptInputs(id), { drawing: "completed" }),
      status !== "suspended" && button("Suspend", suspend, { drawing: "suspended" }),
      button("Cancel", () => cancel(id), { drawing: "cancelled" }),
      button("Terminate", () => terminate(id), { kind: "danger", drawing: "terminated" }),
    ],
  ];
}

/** @param {string} id @param {number} step */
export function rerunButton(id, step) {
  const rerun = () =>
    ask({
      title: `Rerun from step ${step}`,
      text: `A new instance begins with a copy of the history before this step, and takes the step again. ${id} stays as it is.`,
      fields: field("New id", input("id"), "optional"),
      verb: "Rerun",
      act: (given) => begin(path("instances", id, "rerun"), object({ step, id: given.id || undefined })),
    });
  return may("create") && button("Rerun from here", rerun, { kind: "small", drawing: "again" });
}

/** @param {string} id */
function acceptInputs(id) {
  ask({
    title: `Accept changed inputs of ${id}?`,
    text: "Its steps so far keep their recorded results, although the code now gives them other inputs. Accept only if each result holds for the new input too. This cannot be undone.",
    verb: "Accept and resume",
    isDangerous: true,
    act: () => steer(id, "accept-inputs", "Accepted the inputs of"),
  });
}

function start() {
  ask({
    title: "Start an instance",
    fields: [
      field("Orchestration", input("name", { required: true })),
      field("Id", input("id"), "optional"),
      jsonField("Input", "input"),
      field("Version", input("version"), "optional"),
      field("Task queue", input("queue"), "optional"),
    ],
    verb: "Start",
    act({ input, ...given }) {
      const named = Object.fromEntries(Object.entries(given).filter(([, value]) => value));
      return begin(path("instances"), object(named, { input: checked("input", input) }));
    },
  });
}

/** @param {string} id */
function raise(id) {
  ask({
    title: `Raise an event in ${id}`,
    fields: [field("Event", input("name", { required: true })), jsonField("Data", "data")],
    verb: "Raise",
    async act({ name, data }) {
      await post(path("instances", id, "events", name), checked("data", data));
      return `Raised ${name}.`;
    },
  });
}

/** @param {string} id */
function cancel(id) {
  ask({
    title: `Cancel ${id}?`,
    text: "Its code is asked to stop, and can clean up first.",
    verb: "Cancel it",
    isDangerous: true,
    act: () => steer(id, "cancel", "Asked to cancel"),
  });
}

/** @param {string} id */
function terminate(id) {
  ask({
    title: `Terminate ${id}?`,
    text: "It ends at once, and its code cannot clean up.",
    fields: [
      field("Reason", input("output"), "optional, kept as its output"),
      field("Its children", h("select", { name: "children" },
        h("option", { value: "" }, "Are asked to cancel"),
        h("option", { value: "cascade" }, "Are terminated, with all their descendants"),
        h("option", { value: "spare_children" }, "Run on"),
      )),
    ],
    verb: "Terminate",
    isDangerous: true,
    act: ({ output, children }) =>
      steer(id, "terminate", "Terminated", object({ output: output || undefined, ...(children ? { [children]: true } : {}) })),
  });
}

/** @param {string} id */
function purge(id) {
  ask({
    title: `Purge ${id}?`,
    text: "It is deleted with all its history. This cannot be undone.",
    fields: checkbox("Also its descendants", "cascade"),
    verb: "Purge",
    isDangerous: true,
    async act({ cascade }) {
      const { count } = await call("DELETE", path("instances", id), { query: { cascade: Boolean(cascade) } });
      location.hash = address("instances");
      return `Purged ${counted(count, "instance")}.`;
    },
  });
}
