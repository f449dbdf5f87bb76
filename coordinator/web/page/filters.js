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

  constructor(schema) {
    const features = schema.features.filter((feature) => feature.comparisons.length);
    const list = html("div", { class: "stack" });
    const changed = (conditions, focused) => {
      this.conditions = conditions;
      fill(list, conditions.map((each) => each.node));
      focused.focus();
      list.dispatchEvent(new Event("input", { bubbles: true }));
    };
    const remove = (gone) => changed(this.conditions.filter((each) => each !== gone), add);
    const add = button("Add a condition", () => {
      const condition = new Condition(features, remove);
      changed([...this.conditions, condition], condition.choice);
    }, "quiet");
    this.possible = features.length > 0;
    this.clear = () => fill(list, (this.conditions = []));
    this.node = html("fieldset", { class: "field", ...described("where"), tabindex: -1 },
      html("legend", {}, LABELS.where), list, add, notes("where"));
  }
}
