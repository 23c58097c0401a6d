// A table that shows one page of a listing at a time. The page's token is in the address.

import { get } from "./api.js";
import { h } from "./dom.js";
import { empty, pager } from "./parts.js";
import { address, changed, current } from "./route.js";

/** @import { Child } from "./dom.js" */

/** @template Item @typedef {[title: string, width: string, cell: (item: Item) => Child]} Column */

/** A filter that few match gives short pages. This many are read to fill one of ours. */
const MOST_READS = 10;
const MOST_REMEMBERED = 1000;

/** @template {{id: string}} Item */
export class Listing {
  /** @type {Item[] | null} */
  items = null;
  /** @type {string | null} */
  #next = null;
  /** Tokens only lead on, so the way back is remembered. @type {Map<string, string | null>} */
  #before = new Map();

  /**
   * @param {string} section Both the field of the reply that has the items, and where their pages are.
   * @param {Column<Item>[]} columns The first links to the item's page.
   * @param {number} size
   */
  constructor(section, columns, size = 25) {
    this.section = section;
    this.columns = columns;
    this.size = size;
  }

  /** @param {string} route @param {import("./api.js").Query} filters @param {AbortSignal} signal */
  async load(route, filters, signal) {
    const from = current().query.get("after");
    const items = [];
    let after = from;
    for (let reads = 0; reads < MOST_READS && items.length < this.size && (after || !reads); reads++) {
      const page = await get(route, { ...filters, after, page_size: this.size - items.length }, signal);
      items.push(...page[this.section]);
      after = page.next;
    }
    [this.items, this.#next] = [items, after];
    if (this.#before.size >= MOST_REMEMBERED) this.#before.clear();
    if (after) this.#before.set(after, from);
  }

  /** @param {string} nothing What to say if there is no item. */
  view(nothing) {
    if (!this.items) return empty("Loading…");
    const from = current().query.get("after");
    const links = {
      Newest: from && changed({ after: null }),
      Previous: from && this.#before.has(from) ? changed({ after: this.#before.get(from) }) : null,
      Next: this.#next && changed({ after: this.#next }),
    };
    return [
      this.items.length > 0 ? this.table() : empty(this.#next ? "None so far. There is more to search on the next page." : nothing),
      (from || this.#next) && pager(`${this.items.length} on this page`, links),
    ];
  }

  /** The items, with no links to other pages of them. */
  table() {
    const head = h("tr", {}, this.columns.map(([title, width]) => h("th", { scope: "col", "--width": width }, title)));
    const rows = this.items?.map((item) => this.#row(item));
    return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, rows)));
  }

  /** @param {Item} item */
  #row(item) {
    const [first, ...rest] = this.columns.map(([, , cell]) => cell(item));
    const opener = h("a", { href: address(this.section, item.id), title: item.id, "data-item": true }, first);
    return h("tr", { key: item.id }, [opener, ...rest].map((cell) => h("td", { class: "clip" }, cell)));
  }
}
