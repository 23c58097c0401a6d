// Calls the HTTP API that is served beside the dashboard.

import { parse } from "./json.js";
import { recall, remember } from "./storage.js";

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */
/** @typedef {{query?: Query, body?: string, signal?: AbortSignal}} Options */

export const ROOT = new URL("..", import.meta.url);
/** A request that hangs must not leave a stale page looking live. */
const PATIENCE = 60_000;

let token = recall("sessionStorage", "token");

/** An answer that is an error. Its status is 0 if there was no answer. */
export class Problem extends Error {
  /** @param {number} status @param {string} message @param {import("./types.js").Hazard} [hazard] */
  constructor(status, message, hazard) {
    super(message);
    this.status = status;
    this.hazard = hazard;
  }
}

/** @param {unknown} error @param {number} status */
export const hasStatus = (error, status) => error instanceof Problem && error.status === status;

/** Shows it in each request from now on, until the tab is closed. @param {string | null} given */
export function useToken(given) {
  token = given;
  remember("sessionStorage", "token", given);
}

/** A route of the API. A URL cannot hold `.` or `..`, so it has other names for them. @param {string[]} segments */
export function path(...segments) {
  const encode = (/** @type {string} */ text) => (/^\.\.?$/.test(text) ? `@${text}` : encodeURIComponent(text));
  return `api/v1/${segments.map(encode).join("/")}`;
}

/** @param {string} route @param {Query} query @param {AbortSignal} [signal] */
export function get(route, query = {}, signal = undefined) {
  return call("GET", route, { query, signal });
}

/** @param {string} route @param {string} [body] */
export function post(route, body) {
  return call("POST", route, { body });
}

/** @param {string} method @param {string} route @param {Options} options */
export async function call(method, route, options = {}) {
  return parse((await callForText(method, route, options)) || "null");
}

/** @param {string} method @param {string} route @param {Options} options */
export async function callForText(method, route, { query = {}, body, signal }) {
  const url = new URL(route, ROOT);
  for (const [name, value] of Object.entries(query)) {
    if (value !== null && value !== undefined && value !== "") url.searchParams.set(name, String(value));
  }
  const headers = new Headers(body ? { "content-type": "application/json" } : {});
  if (token) headers.set("authorization", `Bearer ${token}`);
  const patience = AbortSignal.timeout(PATIENCE);
  const request = { method, headers, body, signal: signal ? AbortSignal.any([signal, patience]) : patience };
  let response, text;
  try {
    response = await fetch(url, { ...request, cache: "no-store" });
    text = await response.text();
  } catch {
    throw new Problem(0, `The server does not answer.${method === "GET" ? "" : " The call may have taken effect."}`);
  }
  // An answer that is late must not reach a page that has moved on.
  signal?.throwIfAborted();
  if (!response.ok) throw problem(response.status, text);
  return text;
}

/** A proxy may answer in the server's place, with anything. @param {number} status @param {string} text */
function problem(status, text) {
  try {
    const { detail, hazard } = JSON.parse(text);
    return new Problem(status, detail.charAt(0).toUpperCase() + detail.slice(1), hazard);
  } catch {
    return new Problem(status, `The server answered ${status}.`);
  }
}
