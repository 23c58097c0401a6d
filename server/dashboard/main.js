// Chooses the page for the address, keeps it loaded, and draws it under the bar.

import { hasStatus } from "./api.js";
import { bar } from "./bar.js";
import { h, show } from "./dom.js";
import { words } from "./format.js";
import { onKey } from "./keys.js";
import { keepFresh } from "./live.js";
import { notices } from "./notices.js";
import { deadLetterPage, deadLettersPage } from "./pages/dead-letters.js";
import { entitiesPage, entityPage } from "./pages/entities.js";
import { instancePage } from "./pages/instance.js";
import { instancesPage } from "./pages/instances.js";
import { schedulePage, schedulesPage } from "./pages/schedules.js";
import { alarm } from "./parts.js";
import { address, current } from "./route.js";
import { caller, gate, identify, may } from "./session.js";
import { applyTheme } from "./theme.js";

/** @import { Page } from "./types.js" */

/** @type {Map<string, {all: () => Page, one: (id: string) => Page}>} */
const SECTIONS = new Map([
  ["instances", { all: instancesPage, one: instancePage }],
  ["schedules", { all: schedulesPage, one: schedulePage }],
  ["entities", { all: entitiesPage, one: entityPage }],
  ["dead_letters", { all: deadLettersPage, one: deadLetterPage }],
]);
/** How long a search waits for the next letter. */
const TYPING = 200;

const [top, main] = [h("header", { class: "bar" }), h("main", { tabindex: -1 })];
let place = "";
/** @type {Page | undefined} */
let page;
/** @type {Map<"load" | "loadAside", {running: AbortController, trouble: Error | null}>} */
const loops = new Map();

function navigate() {
  const { section, id } = current();
  if (place !== address(section, id)) {
    const pages = SECTIONS.get(section);
    if (place) main.focus({ preventScroll: true });
    [place, page] = [address(section, id), id === null ? pages?.all() : pages?.one(id)];
    document.title = `${id ?? words(section)} · Outlast`;
    scrollTo(0, 0);
    restart("loadAside", 0);
  }
  restart("load", document.activeElement instanceof HTMLInputElement ? TYPING : 0);
  draw();
}

/** @param {"load" | "loadAside"} job @param {number} delay */
function restart(job, delay) {
  loops.get(job)?.running.abort();
  const loop = { running: new AbortController(), trouble: /** @type {Error | null} */ (null) };
  const { signal } = loop.running;
  loops.set(job, loop);

  async function load() {
    if (!may("read")) await identify();
    try {
      return may("read") && (await page?.[job]?.(signal));
    } catch (error) {
      // The login may have run out.
      if (hasStatus(error, 401) || hasStatus(error, 403)) await identify();
      throw error;
    }
  }
  setTimeout(() => keepFresh(signal, load, (error) => ((loop.trouble = error), draw())), delay);
}

function draw() {
  const trouble = loops.get("load")?.trouble ?? loops.get("loadAside")?.trouble;
  show(top, bar([...SECTIONS.keys()], !trouble || hasStatus(trouble, 400) || hasStatus(trouble, 404)));
  if (caller && !may("read")) return show(main, gate());
  const title = hasStatus(trouble, 404) ? "Not found" : "It could not be loaded";
  const warning = trouble && h("div", { role: "alert", key: "trouble" }, alarm("stalled", title, h("p", {}, trouble.message)));
  const content = page ? caller && page.view() : h("h1", {}, "There is no such page");
  show(main, h("div", { class: "stack", key: place }, warning, content));
}

applyTheme();
document.body.append(top, main, notices);
addEventListener("hashchange", navigate);
addEventListener("keydown", onKey);
navigate();
