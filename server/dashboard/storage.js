// What the browser keeps for the dashboard. One that forbids storage throws, and then nothing outlasts the page.

/** @typedef {"localStorage" | "sessionStorage"} Shelf */

/** Two hubs may be served from one origin, under different prefixes. @param {string} name */
const keyFor = (name) => `outlast ${new URL("..", import.meta.url).pathname} ${name}`;

/** @param {Shelf} shelf @param {string} name */
export function recall(shelf, name) {
  try {
    return window[shelf].getItem(keyFor(name));
  } catch {
    return null;
  }
}

/** @param {Shelf} shelf @param {string} name @param {string | null} value */
export function remember(shelf, name, value) {
  try {
    if (value === null) window[shelf].removeItem(keyFor(name));
    else window[shelf].setItem(keyFor(name), value);
  } catch (error) {
    console.warn(`The browser does not keep the ${name}.`, error);
  }
}
