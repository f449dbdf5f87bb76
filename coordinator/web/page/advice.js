// A failure in words, with a button for each way forward.

import { LABELS, isOffered, typed } from "./controls.js";
import { button, byId, notice } from "./dom.js";
import { optionsIn, plain } from "./plain.js";
import { count, listed } from "./words.js";

const TITLES = {
  0: "The server cannot be reached.",
  400: "This cannot be asked.",
  401: "Your sign-in has ended.",
  403: "The query was refused.",
  413: "This is too large.",
  503: "No answer.",
};
const RESTARTED = "The server has been restarted, and has printed a new link. Open it in another tab, and then try again here.";
const OPTION_OF_RULE = { min_k: "k", max_k: "k", outcomes: "outcome", grids: "at", filters: "where", scales: "scales", min_sites: "min_sites" };

const adviceOn = ({ status, message }) => (status === 401 ? RESTARTED : plain(message));

export const failed = (failure, title = TITLES[failure.status] ?? "Something went wrong.") =>
  notice("failure", title, adviceOn(failure));

/** For the mistake beside a control. */
export const reasonOf = (failure) => (failure.isOfInput ? adviceOn(failure) : failed(failure).textContent);

/** A button that changes the form, and asks again. */
export const askAgain = (label, change = () => {}) =>
  button(label, () => {
    change();
    byId("form").dispatchEvent(new Event("change"));
    byId("form").requestSubmit();
  });

export const askWith = (label, id, value) =>
  askAgain(label, () => {
    byId(id)[value === true ? "checked" : "value"] = value;
    byId(id).closest("details")?.setAttribute("open", "");
  });

/** A button that asks once without the sites that are out. The form is left alone, so the next question asks them all. */
const askAtLeast = (label, sites) =>
  button(label, () => byId("form").dispatchEvent(new CustomEvent("askonce", { detail: { min_sites: sites } })));

const goTo = (id) =>
  button(`Change “${LABELS[id]}”`, () => {
    byId(id).closest("details")?.setAttribute("open", "");
    byId(id).focus();
  });

export function remedies(failure, form) {
  const rule = failure.site_rule ?? failure.code;
  const k = rule.endsWith("_k") && (failure.maximum ?? failure.minimum);
  const named = new Set([OPTION_OF_RULE[rule], ...optionsIn(failure)].filter((id) => id && id !== "private" && isOffered(id)));
  return [
    withoutSome(failure, form),
    failure.status === 403 && optionsIn(failure).includes("private") && isOffered("private") && askWith("Ask for private votes", "private", true),
    k ? askWith(`Ask with k = ${k}`, "k", k) : [...named].map(goTo),
    [0, 401, 503].includes(failure.status) && askAgain("Try again"),
  ];
}

/** Where only some sites are down, or out of allowance, the others can answer. */
function withoutSome({ status, code, members, site_rule: rule }, { schema, state, question }) {
  if (question.isTotals) return null; // they are always over all sites
  if (schema.asker === "analyst") {
    const { sites, min_sites: least } = state.may; // an older hub does not count its sites
    const some = (code === "failing" || rule === "site") && !(sites && sites <= least);
    return some && !typed("min_sites") && askAtLeast("Ask the sites that can answer", least);
  }
  const others = state.members.length - members.length;
  const some = (status === 503 || status === 403) && members.length > 0 && others > 0;
  return some && askAtLeast(`Ask the other ${others === 1 ? "site" : count(others, "site")}, without ${listed(members)}`, others);
}
