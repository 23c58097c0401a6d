// Reads and writes JSON without changing a number, as `JSON.parse` would change an id of 64 bits.

/** Older browsers lack these, and round such a number. */
const { rawJSON } = /** @type {{rawJSON?: (text: string) => object}} */ (JSON);

/** @param {string} text @returns {any} */
export function parse(text) {
  // A reviver is many times slower, and only a long run of digits needs one.
  return JSON.parse(text, rawJSON && /\d{16}/.test(text) ? keepDigits : undefined);
}

/** @param {string} _key @param {unknown} value @param {{source?: string}} [context] */
function keepDigits(_key, value, context) {
  const source = typeof value === "number" && context?.source;
  return source && source !== String(value) && rawJSON ? rawJSON(source) : value;
}

/** Checks the JSON that someone typed, and gives it unchanged. @param {string} label @param {string} text */
export function checked(label, text) {
  if (!text.trim()) return undefined;
  try {
    JSON.parse(text);
    return text.trim();
  } catch (cause) {
    const reason = /** @type {Error} */ (cause).message;
    throw new Error(`The ${label} is not JSON, where text needs double quotes. ${reason}`, { cause });
  }
}

/**
 * An object with `fields`, and with `verbatim` ones that are JSON already.
 * @param {Record<string, unknown>} fields
 * @param {Record<string, string | undefined>} verbatim
 */
export function object(fields, verbatim = {}) {
  const encoded = Object.entries(fields).map(([name, value]) => [name, JSON.stringify(value)]);
  const given = [...encoded, ...Object.entries(verbatim)].filter(([, json]) => json !== undefined);
  return `{${given.map(([name, json]) => `${JSON.stringify(name)}:${json}`).join(",")}}`;
}
