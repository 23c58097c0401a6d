// Keeps a page fresh by loading it again, for as long as it is shown.

const PAUSE = 2000;
const LONGEST_PAUSE = 30_000;
/** A load that is slow is made seldom, so that an open tab keeps the store busy for a tenth of the time at most. */
const REST_PER_WORK = 9;

const nudges = new EventTarget();
document.addEventListener("visibilitychange", () => document.hidden || refresh());

/** Loads everything that is live now, as after a change. */
export function refresh() {
  nudges.dispatchEvent(new Event("nudge"));
}

/**
 * Calls `load` again and again until `signal` aborts, one call at a time and never in a hidden tab.
 * @param {AbortSignal} signal
 * @param {() => Promise<boolean | void>} load Gives true if it has more to load at once.
 * @param {(error: Error | null) => void} settled Called after each load, with its error.
 */
export async function keepFresh(signal, load, settled) {
  let [failures, wake, nudged] = [0, () => {}, 0];
  nudges.addEventListener("nudge", () => (nudged++, wake()), { signal });
  signal.addEventListener("abort", () => wake());
  while (!signal.aborted) {
    const [began, nudgedBefore] = [performance.now(), nudged];
    const outcome = await load().catch((/** @type {Error} */ error) => error);
    const error = outcome instanceof Error ? outcome : null;
    if (signal.aborted) return;
    settled(error);
    failures = error ? failures + 1 : 0;
    const backoff = Math.min(PAUSE * 1.5 ** failures, LONGEST_PAUSE);
    const pause = error ? backoff : Math.max(PAUSE, (performance.now() - began) * REST_PER_WORK);
    if (nudged > nudgedBefore || outcome === true) continue;
    await new Promise((resolve) => {
      const timer = setTimeout(() => document.hidden || wake(), pause);
      wake = () => (clearTimeout(timer), resolve(null));
    });
  }
}
