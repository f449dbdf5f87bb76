// A labelled control with its hint and its mistake. An option's control has the option's name as its id.

import { byId, fill, html } from "./dom.js";
import { sentence } from "./words.js";

/** What the page calls each option. Advice that names an option is put in these words. */
export const LABELS = {
  table: "Table of patients",
  id_column: "Column that identifies a patient",
  sheet: "Sheet",
  decimal: "Decimal mark",
  delimiter: "Separator between cells",
  encoding: "Text encoding",
  header: "Column names",
  row_names: "First field has no name",
  outcome: "Outcome",
  k: "Patients to compare (k)",
  by: "Compare groups by",
  at: "Survival at these times",
  totals: "Totals only",
  private: "Private votes",
  radii: "Distances to search",
  where: "Only patients with",
  scales: "File of scales",
  min_sites: "Fewest sites to accept",
  timeout: "Seconds to wait",
  "cohort-view": "Show",
  "cohort-by": "A column for each",
};

export const described = (id) => ({ id, "aria-describedby": `${id}-hint ${id}-mistake` });

export const notes = (id, hint) =>
  [html("p", { id: `${id}-hint`, class: "hint" }, hint), html("p", { id: `${id}-mistake`, class: "mistake" })];

export const control = (id, tag, attributes = {}, hint = "", ...children) =>
  html("div", { class: "field" },
    html("label", { for: id }, LABELS[id]), html(tag, { ...described(id), ...attributes }, children), notes(id, hint));

/** `choices` are [value, text]. */
export const options = (choices) => choices.map(([value, text]) => html("option", { value }, text));

/** Keeps what was chosen, if it is still among the choices. */
export function offer(id, choices) {
  const chosen = byId(id).value;
  fill(byId(id), options(choices));
  if (choices.some(([value]) => String(value) === chosen)) byId(id).value = chosen;
}

export const reveal = (id, shown) => (byId(id).closest(".field").hidden = !shown);

export const isOffered = (id) => Boolean(byId(id)) && !byId(id).closest("[hidden]");

/** Nothing, for a control that is not on offer. */
export const typed = (id) => (isOffered(id) ? byId(id).value.trim() : "");

export const hint = (id, text) => fill(byId(`${id}-hint`), text);

export function mark(node, message) {
  node.setAttribute("aria-invalid", Boolean(message));
  byId(`${node.id}-mistake`).textContent = message ? sentence(message) : "";
  if (message) node.closest("details")?.setAttribute("open", "");
}

export function whole(id, least = 1, most = null) {
  const text = typed(id);
  const value = /^[0-9]{1,9}$/.test(text) ? Number(text) : NaN;
  if (!(value >= least && value <= (most ?? value))) {
    mark(byId(id), `Enter a whole number${most == null ? `, ${least} or more` : ` from ${least} to ${most}`}`);
  }
  return value;
}

/** A comma between digits may group them, start a fraction or part two numbers. So it is never guessed at. */
export function numbers(id) {
  const values = typed(id).split(/[\s,;]+/).filter(Boolean).map(Number);
  if (/\d,\d/.test(typed(id))) mark(byId(id), "Put a space between numbers and no comma inside one, as in 0.5, 30, 1000");
  else if (!values.every((value) => value >= 0 && value < Infinity)) mark(byId(id), "Enter numbers, such as 30, 90, 365");
  return values;
}
