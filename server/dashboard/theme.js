// Light or dark. The system decides, until someone chooses the other.

import { recall, remember } from "./storage.js";

const root = document.documentElement;

export function applyTheme() {
  root.dataset.theme = recall("localStorage", "theme") ?? "";
}

export function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (root.dataset.theme || system) === "dark" ? "light" : "dark";
  root.dataset.theme = next === system ? "" : next;
  remember("localStorage", "theme", root.dataset.theme || null);
}
