// Addresses. All that a page shows is named after the `#`, so a link can be shared and works under any prefix.

/** @typedef {{section: string, id: string | null, query: URLSearchParams}} Route */
/** @typedef {Record<string, string | number | null | undefined>} Changes */

/** @returns {Route} */
export function current() {
  const [, section, id, query] = /^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { section: section || "instances", id: id ? decode(id) : null, query: new URLSearchParams(query) };
}

/** @param {string} section @param {string | null} [id] @param {Changes} [changes] */
export function address(section, id = null, changes = {}) {
  return join({ section, id, query: new URLSearchParams() }, changes);
}

/** The current address, with some parameters set or, if they are empty, removed. @param {Changes} changes */
export function changed(changes) {
  return join(current(), changes);
}

/** Goes to `hash` without a new entry in the browser's history. @param {string} hash */
export function replace(hash) {
  location.replace(hash);
}

/** @param {Route} route @param {Changes} changes */
function join({ section, id, query }, changes) {
  for (const [name, value] of Object.entries(changes)) {
    if (value === null || value === undefined || value === "") query.delete(name);
    else query.set(name, String(value));
  }
  return `#/${section}${id === null ? "" : `/${encodeURIComponent(id)}`}${query.size ? `?${query}` : ""}`;
}

/** An address that was typed may have a bare `%`. @param {string} text */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** A parameter of the current address, if it is a whole number. @param {string} name */
export function numberIn(name) {
  const text = current().query.get(name) ?? "";
  return /^\d{1,9}$/.test(text) ? Number(text) : null;
}
