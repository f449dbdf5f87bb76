// Conditions that the similar patients must meet.

import { LABELS, described, notes, options } from "./controls.js";
import { button, fill, html } from "./dom.js";
import { codeOf } from "./patient.js";
import { titleOf, withUnit } from "./words.js";

const WORDS = { "=": "is", "!=": "is not", "<": "is under", "<=": "is at most", ">": "is over", ">=": "is at least" };

class Condition {
  constructor(features, remove) {
    this.features = features;
    this.choice = html("select", { "aria-label": "Feature", input: () => this.arrange() }, options([...features.map(titleOf).entries()]));
    this.rest = html("span");
    this.node = html("div", { class: "condition" }, this.choice, this.rest, button("Remove", () => remove(this), "quiet"));
    this.arrange();
  }

  arrange() {
    const { comparisons, values } = (this.feature = this.features[this.choice.value]);
    this.operator = html("select", { "aria-label": "Comparison" }, options(comparisons.map((each) => [each, WORDS[each]])));
    this.bound = html(values ? "select" : "input", { "aria-label": "Value" }, options((values ?? []).map((each) => [each, each])));
    fill(this.rest, this.operator, this.bound);
  }

  /** The values of its three controls. */
  get chosen() {
    return [this.choice.value, this.operator.value, this.bound.value];
  }

  set chosen([feature, operator, bound]) {
    this.choice.value = feature;
    this.arrange();
    this.operator.value = operator;
    this.bound.value = bound;
  }

  get code() {
    const { feature, operator, bound } = this;
    return feature.name + operator.value + (feature.values ? codeOf(feature, bound.value) : bound.value);
  }

  get words() {
    return `${titleOf(this.feature)} ${WORDS[this.operator.value]} ${withUnit(this.bound.value, this.feature)}`;
  }
}

export class Filters {
  conditions = [];
  #list = html("div", { class: "stack" });
  #add = button("Add a condition", () => this.#changed([...this.conditions, this.#newCondition()], true), "quiet");

  constructor(schema, id = "where") {
    this.features = schema.features.filter((feature) => feature.comparisons.length);
    this.possible = this.features.length > 0;
    this.node = html("fieldset", { class: "field conditions", ...described(id), tabindex: -1 },
      html("legend", {}, LABELS.where), this.#list, this.#add, notes(id));
  }

  get chosen() {
    return this.conditions.map((condition) => condition.chosen);
  }

  set chosen(choices) {
    this.#show(choices.map((chosen) => Object.assign(this.#newCondition(), { chosen })));
    if (choices.length) this.node.closest("details")?.setAttribute("open", "");
  }

  clear() {
    this.#show([]);
  }

  #newCondition() {
    return new Condition(this.features, (gone) => this.#changed(this.conditions.filter((condition) => condition !== gone), false));
  }

  #show(conditions) {
    this.conditions = conditions;
    fill(this.#list, conditions.map((condition) => condition.node));
  }

  #changed(conditions, isAdded) {
    this.#show(conditions);
    (isAdded ? conditions.at(-1).choice : this.#add).focus();
    this.#list.dispatchEvent(new Event("input", { bubbles: true }));
  }
}
