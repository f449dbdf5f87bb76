// Hands the user a file.

import { html } from "./dom.js";

/** In local time, as in 2025-03-01 14:05:09. */
export const stamp = (date) => date.toLocaleString("sv-SE");

/** `pieces` are the file's text. Without the mark, Excel garbles whatever is beyond ASCII. */
export function csvOf(pieces) {
  const mark = pieces.some((piece) => /[^\0-\x7f]/.test(piece)) ? "\ufeff" : "";
  return new Blob([mark, ...pieces], { type: "text/csv" });
}

/** The file's name is made of `parts`, which are texts and dates. Empty ones are left out. */
export function save(blob, parts, suffix) {
  const texts = parts.filter(Boolean).map((part) => (part instanceof Date ? stamp(part).replaceAll(":", "") : part));
  const name = texts.map((text) => text.slice(0, 40).replace(/[^\p{L}\p{M}\p{N}_]+/gu, "-")).join("-");
  const href = URL.createObjectURL(blob);
  html("a", { href, download: `${name}.${suffix}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
