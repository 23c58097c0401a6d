// The counts by status, and the list of instances with its filters.

import { startButton } from "../actions.js";
import { get, path } from "../api.js";
import { field } from "../dialog.js";
import { h } from "../dom.js";
import { ago, duration, localTime } from "../format.js";
import { icon } from "../icons.js";
import { Listing } from "../listing.js";
import { badge, card, chip, heading, quiet, search, searchField } from "../parts.js";
import { brief } from "../payload.js";
import { address, changed, current, replace } from "../route.js";
import { countsView } from "./counts.js";

/** @import { Counts, Page, Summary } from "../types.js" */

const MORE_FILTERS = ["tag", "version", "schedule", "created_from", "created_before"];
const FILTERS = ["status", "id_prefix", "name", ...MORE_FILTERS];
const FIRST_PAGE = { after: null };

/** @param {number} [size] @returns {Listing<Summary>} */
export function instanceListing(size) {
  return new Listing("instances", [
    ["Id", "27%", ({ id }) => id],
    ["Status", "150px", ({ status }) => badge(status)],
    ["Orchestration", "16%", ({ name, version }) => [name, version && [" ", chip(version)]]],
    ["Notes", "auto", notes],
    ["Created", "125px", ({ created_at }) => quiet(ago(created_at))],
    ["Duration", "125px", (instance) => quiet(lifetime(instance))],
  ], size);
}

/** How long it ran, or has run so far. @param {Summary} instance */
export function lifetime({ status, created_at, start_at, ended_at }) {
  const from = Math.max(Date.parse(created_at), Date.parse(start_at ?? created_at));
  return status !== "pending" && duration((ended_at ? Date.parse(ended_at) : Date.now()) - from);
}

/** @returns {Page} */
export function instancesPage() {
  const listing = instanceListing();
  /** @type {Counts | null} */
  let counts = null;
  return {
    load(signal) {
      const filters = Object.fromEntries(FILTERS.map((name) => [name, current().query.get(name)?.trim()]));
      return listing.load(path("instances"), filters, signal);
    },
    async loadAside(signal) {
      counts = await get(path("counts"), {}, signal);
    },
    view() {
      const isFiltered = FILTERS.some((name) => current().query.has(name));
      const nothing = isFiltered ? "No instance matches." : "This hub has no instances yet.";
      return [heading("Instances", startButton()), countsView(counts), card("Instances", tools(isFiltered), listing.view(nothing))];
    },
  };
}

/** @param {Summary} instance */
function notes({ stall_reason, custom_status, tags }) {
  const text = stall_reason ?? brief(custom_status);
  if (text) return h("span", { class: "quiet", title: text }, text);
  return Object.entries(tags).slice(0, 4).map(([key, value]) => chip(`${key}: ${value}`));
}

/** @param {boolean} isFiltered */
function tools(isFiltered) {
  const { query } = current();
  const isOpen = query.has("more") || MORE_FILTERS.some((name) => query.has(name));
  const closed = Object.fromEntries(["more", "after", ...MORE_FILTERS].map((name) => [name, null]));
  const onclick = () => replace(changed(isOpen ? closed : { more: 1 }));
  return h("div", { class: "row tools", role: "search" },
    search("id_prefix", "Search by the start of an id", FIRST_PAGE),
    searchField("name", "Orchestration", FIRST_PAGE),
    h("button", { class: "button", "aria-expanded": String(isOpen), onclick }, icon("filter"), "More filters"),
    isFiltered && h("a", { class: "button plain", href: address("instances") }, "Clear"),
    isOpen && h("div", { class: "filters", key: "filters" },
      filter("tag", "Tag", "key=value"),
      filter("version", "Version"),
      filter("schedule", "Schedule"),
      timeFilter("created_from", "Created from"),
      timeFilter("created_before", "Created before"),
    ),
  );
}

/** It applies only once it is whole. @param {string} name @param {string} label @param {string} [placeholder] */
function filter(name, label, placeholder) {
  const onchange = (/** @type {{target: HTMLInputElement}} */ { target }) =>
    replace(changed({ ...FIRST_PAGE, more: 1, [name]: target.value }));
  return field(label, h("input", { placeholder, value: current().query.get(name) ?? "", onchange }));
}

/** The address has it in UTC, so that a link means the same everywhere. @param {string} name @param {string} label */
function timeFilter(name, label) {
  const time = current().query.get(name);
  const onchange = (/** @type {{target: HTMLInputElement}} */ { target }) =>
    replace(changed({ ...FIRST_PAGE, more: 1, [name]: target.value && new Date(target.value).toISOString() }));
  const value = time ? localTime(time).replace(" ", "T").slice(0, -3) : "";
  return field(label, h("input", { type: "datetime-local", max: "9999-12-31T23:59", value, onchange }));
}
