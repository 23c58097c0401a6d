// Reads one execution's history a page at a time, and from then on only what is new.

import { callForText, get, path } from "../api.js";
import { parse } from "../json.js";
import { isOfGraph, Steps } from "./steps.js";

/** @import { Graph, HistoryEvent, HistoryPage, Summary } from "../types.js" */

/** A history can have a million events and 512 MiB, which is more than a tab should hold at once. */
const MOST_EVENTS = 250_000;
const MOST_CHARACTERS = 64 << 20;
/** How long to read before what there is so far gets drawn. */
const STINT = 500;

export class Reader {
  /** @type {HistoryEvent[]} */
  events = [];
  steps = new Steps();
  /** @type {Graph[]} */
  graphs = [];
  /** @type {number | null} */
  total = null;
  oldestExecution = 0;
  /** Whether the server has events that have not been read. */
  isBehind = true;
  /** @type {string | null} */
  #place = null;
  #characters = 0;
  #areGraphsStale = false;

  /** @param {Summary} instance @param {number} execution @param {number} from The index of the first event. */
  constructor(instance, execution, from) {
    this.id = instance.id;
    this.execution = execution;
    this.from = from;
    this.isCurrent = execution === instance.execution;
    // The id of an execution also changes when its instance is replaced.
    this.identity = `${instance.execution_id} ${execution} ${from}`;
  }

  get isFull() {
    return this.events.length >= MOST_EVENTS || this.#characters >= MOST_CHARACTERS;
  }

  /** Gives whether there is more to read at once. @param {AbortSignal} signal */
  async load(signal) {
    // The first page is drawn as soon as it is there.
    const until = this.events.length ? performance.now() + STINT : 0;
    if (!this.isFull && (this.isBehind || this.#place)) {
      do await this.#readPage(signal);
      while (this.isBehind && !this.isFull && performance.now() < until);
    }
    const hasMore = this.isBehind && !this.isFull;
    // The server reads the whole history for this.
    if (this.#areGraphsStale && !hasMore) {
      this.graphs = (await get(path("instances", this.id, "graphs"), { execution: this.execution }, signal)).graphs;
      this.#areGraphsStale = false;
    }
    return hasMore;
  }

  /** @param {AbortSignal} signal */
  async #readPage(signal) {
    const place = this.#place ? { after: this.#place } : { from: this.from || null };
    const query = { execution: this.execution, page_size: 1000, ...place };
    const text = await callForText("GET", path("instances", this.id, "history"), { query, signal });
    /** @type {HistoryPage} */
    const page = parse(text);
    for (const event of page.events) {
      this.events.push(event);
      this.steps.add(event);
      this.#areGraphsStale ||= isOfGraph(event) || this.graphs.some(({ ended_at }) => !ended_at || event.type === "rewound");
    }
    if (page.events.length) this.#characters += text.length;
    [this.#place, this.isBehind] = [page.next ?? page.end, page.next !== null];
    [this.total, this.oldestExecution] = [page.total, page.oldest_execution];
  }
}
