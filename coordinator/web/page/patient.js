// One patient's values: a field for each feature. An empty field is unknown.

import { call } from "./api.js";
import { described, mark, notes, options } from "./controls.js";
import { byId, fill, html } from "./dom.js";
import { listed, number, titleOf, withUnit } from "./words.js";

const MOST_NAMED = 5; // of the values that are unknown

/** As a query spells one of a feature's `values`. A name may be another's code. */
export const codeOf = (feature, name) => feature.codes[name][0] ?? name;

/** Controls are numbered, since a feature's name may be any text. */
class Field {
  constructor(feature, position) {
    const id = `feature-${position}`;
    const suggestions = feature.usual?.length > 0 &&
      html("datalist", { id: `${id}-usual` }, feature.usual.map((value) => html("option", { value })));
    const unsigned = feature.kind === "number" && feature.range?.[0] >= 0; // a phone's number pad has no minus
    this.feature = feature;
    this.control = feature.values
      ? html("select", described(id), options([["", "Unknown"], ...feature.values.entries()]))
      : html("input", { ...described(id), inputmode: unsigned && "decimal", spellcheck: "false", list: suggestions && suggestions.id });
    const form = { vector: `${feature.size} numbers`, codes: "Codes, with a semicolon between them" }[feature.kind];
    const unit = feature.unit && html("span", { class: "unseen" }, ` (${feature.unit})`);
    this.node = html("div", { class: form ? "field wide" : "field" },
      html("label", { for: id }, titleOf(feature), unit),
      html("div", { class: "entry" }, this.control, unit && html("span", { "aria-hidden": "true" }, feature.unit)),
      notes(id, [form, feature.range?.map(number).join(" to ")].filter(Boolean).join(", ")), suggestions);
  }

  get text() {
    return (this.feature.values ? this.feature.values[this.control.value] : this.control.value.trim()) ?? "";
  }

  /** As typed, so that the server reads it by the same rules as the command. */
  get value() {
    if (!this.text) return null;
    if (this.feature.values) return codeOf(this.feature, this.text);
    return this.feature.kind === "vector" ? this.text.split(/[\s,;[\]]+/).filter(Boolean) : this.text;
  }
}

export class Patient {
  /** The features whose text, such as "n/a", the server reads as no value. */
  #unknown = [];

  constructor(schema) {
    this.cosine = schema.metric === "cosine";
    this.every = schema.features.map((feature, position) => new Field(feature, position));
    fill(byId("features"), this.every.map((field) => field.node));
  }

  get fields() {
    return this.every.filter((field) => !field.node.hidden);
  }

  get known() {
    return this.fields.filter((field) => field.text && !this.#unknown.includes(field.feature.name));
  }

  /** `unused` names the features that the question leaves out. */
  arrange(unused) {
    for (const { node, feature } of this.every) node.hidden = unused.includes(feature.name);
  }

  async read() {
    const point = Object.fromEntries(this.fields.map((field) => [field.feature.name, field.value]));
    this.#unknown = await call("/page/unknown", { point });
    if (!this.known.length) mark(this.fields[0].control, "Give at least one value");
    const used = this.cosine ? this.known : this.fields; // cosine has no missing values
    return { point, features: used.length < this.every.length ? used.map((field) => field.feature.name) : null };
  }

  blame(reasons) {
    for (const { feature, control } of this.fields) {
      if (Object.hasOwn(reasons, feature.name)) mark(control, `This ${reasons[feature.name]}`);
    }
  }

  clear() {
    for (const { control } of this.every) control.value = "";
  }

  describe() {
    const given = this.known.map(({ feature, text }) => `${titleOf(feature)}: ${withUnit(text, feature)}`);
    return { given: given.join(" · "), unknown: this.#unknownInWords() };
  }

  #unknownInWords() {
    const { fields, known } = this;
    const titles = fields.filter((field) => !known.includes(field)).map((field) => titleOf(field.feature));
    if (!titles.length) return "";
    const which = titles.length > MOST_NAMED ? `${titles.length} of the ${fields.length} values` : listed(titles);
    return `${which} ${titles.length === 1 ? "was" : "were"} unknown. `;
  }
}
