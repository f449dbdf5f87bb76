// What is asked of the similar patients. Only what this asker may do is on offer.

import { reasonOf } from "./advice.js";
import { call } from "./api.js";
import { ChosenFile } from "./chosen.js";
import { LABELS, control, described, hint, isOffered, mark, notes, numbers, offer, reveal, typed, whole } from "./controls.js";
import { byId, fill, html } from "./dom.js";
import { Filters } from "./filters.js";
import { titleOf } from "./words.js";

const USUAL_K = { exact: 50, private: 300 };

const tick = (id, words) =>
  html("div", { class: "field" },
    html("label", { class: "tick" }, html("input", { type: "checkbox", ...described(id) }), LABELS[id]), notes(id, words));

export class Question {
  /** What each control was last filled in with. One that the user has changed since is left alone. */
  #filled = {};

  constructor(schema, changed) {
    this.schema = schema;
    this.filters = new Filters(schema);
    this.scalesFile = new ChosenFile("scales", (table) => call("/page/scales", { table }), () => {
      this.#markScales();
      changed();
    });
    const wide = (node) => (node.classList.add("wide"), node);
    fill(byId("question"),
      control("outcome", "select"), control("k", "input", { inputmode: "numeric" }), wide(control("by", "select")),
      wide(control("at", "input")));
    byId("more").append(
      tick("totals", "You get only sums over all sites, and no single patient's outcome or distance."),
      tick("private", "Sites add noise to their counts. This is for categories, and needs a k in the hundreds."),
      control("radii", "input", { placeholder: "Chosen for you" }, "Rising distances, such as 0.3, 0.5."),
      this.filters.node,
      control("scales", "input", { type: "file", change: () => this.scalesFile.take() },
        "How much each feature counts, as your statistician has tuned it."),
      control("min_sites", "input", { inputmode: "numeric", placeholder: "All" }),
      control("timeout", "input", { inputmode: "numeric", placeholder: "30" }));
  }

  /** What the chosen file of scales holds. */
  get scales() {
    return this.scalesFile.found;
  }

  get isPrivate() {
    return !this.may.exact || (isOffered("private") && byId("private").checked);
  }

  get isTotals() {
    return !this.isPrivate && (this.may.totals_only || (isOffered("totals") && byId("totals").checked));
  }

  get outcome() {
    return this.schema.outcomes.find((each) => each.name === byId("outcome").value);
  }

  /** The feature or outcome by which groups are compared. */
  get by() {
    return this.groupings.find((each) => each.name === typed("by"));
  }

  /** The features that a patient need not have. */
  get unused() {
    return [...(isOffered("scales") && this.scales ? this.scales.without : []), this.by?.name];
  }

  get #mostK() {
    return this.isPrivate ? this.may.max_private_k : this.may.max_k;
  }

  /** What k must be a multiple of. */
  get #kStep() {
    return this.isTotals ? this.may.k_step : 1;
  }

  /** `state` is the server's word on the members. */
  arrange({ may, groupings, usual_times: usualTimes }, isTable) {
    this.may = may;
    const local = this.schema.asker === "synopsis";
    const allowed = this.schema.outcomes.filter((each) => may.outcomes.includes(each.name));
    reveal("private", may.exact && may.private && allowed.some((each) => each.private));
    reveal("totals", may.totals && !may.totals_only && !this.isPrivate);
    offer("outcome", allowed.filter((each) => each.private || !this.isPrivate).map((each) => [each.name, titleOf(each)]));
    this.groupings = groupings.filter((each) => each.name !== this.outcome?.name);
    offer("by", [["", "No groups"], ...this.groupings.map((each) => [each.name, titleOf(each)])]);
    reveal("by", this.groupings.length && !this.isPrivate);
    hint("by", this.by && !local && "The smallest group gets k patients. Each group costs a query.");
    reveal("k", !local);
    const step = this.#kStep;
    const usualK = Math.min(USUAL_K[this.isPrivate ? "private" : "exact"], this.#mostK ?? Infinity);
    const leastK = step * Math.ceil(may.min_k / step);
    this.#suggest("k", Math.max(step * Math.floor(usualK / step), leastK));
    hint("k", [this.#mostK != null && `${leastK} to ${this.#mostK}`, step > 1 && `in steps of ${step}`].filter(Boolean).join(", "));

    const { name, kind, unit } = this.outcome ?? {};
    const grid = may.times[name];
    reveal("at", kind === "survival" && isTable);
    this.#suggest("at", (grid ?? usualTimes[name] ?? []).join(", "));
    hint("at", `Times${unit ? ` in ${unit}` : ""}${grid ? `, out of ${grid.join(", ")}` : ""}.`);

    reveal("radii", this.isPrivate);
    reveal("where", may.filters && this.filters.possible);
    reveal("scales", may.scales);
    reveal("min_sites", !this.isTotals);
  }

  read() {
    if (!this.outcome) mark(byId("outcome"), "There is no outcome that you may ask for");
    const body = { outcome: this.outcome?.name, private: this.isPrivate };
    body.k = isOffered("k") ? whole("k", this.may.min_k, this.#mostK) : 1; // a synopsis takes as many as its noise needs
    if (body.k % this.#kStep) mark(byId("k"), `Enter a multiple of ${this.#kStep}`);
    if (this.isTotals) body.totals = true;
    if (this.by) body.by = this.by.name;
    if (typed("min_sites")) body.min_sites = whole("min_sites", this.may.min_sites);
    if (typed("timeout")) body.timeout = whole("timeout");
    for (const id of ["at", "radii"].filter(typed)) body[id] = numbers(id);
    if (isOffered("where")) body.where = this.filters.conditions.map((each) => each.code);
    this.#markScales();
    if (typed("scales")) body.scales = this.scales?.scales;
    return body;
  }

  /** All that narrows or reshapes the question, in words. */
  describe() {
    return {
      outcome: this.outcome,
      by: this.by,
      k: isOffered("k") ? Number(typed("k")) : null,
      conditions: isOffered("where") ? this.filters.conditions.map((each) => each.words) : [],
      scales: typed("scales") && byId("scales").files[0].name,
    };
  }

  clear() {
    for (const id of ["by", "radii", "min_sites", "timeout"]) byId(id).value = "";
    this.scalesFile.clear();
    this.filters.clear();
  }

  #suggest(id, value) {
    if (byId(id).value === (this.#filled[id] ?? "")) byId(id).value = this.#filled[id] = String(value);
  }

  #markScales() {
    const { failure } = this.scalesFile;
    mark(byId("scales"), failure && reasonOf(failure));
  }
}
