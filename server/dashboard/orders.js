// Sends an order to an instance, and gives the words that say what was done.

import { path, post } from "./api.js";
import { address } from "./route.js";

/** @param {string} id @param {string} verb @param {string} done @param {string} [body] */
export async function steer(id, verb, done, body) {
  await post(path("instances", id, verb), body);
  return `${done} ${id}.`;
}

/** Starts an instance, and goes to its page. @param {string} route @param {string} body */
export async function begin(route, body) {
  const { id } = await post(route, body);
  location.hash = address("instances", id);
  return `Started ${id}.`;
}
