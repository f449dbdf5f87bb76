// How many patients meet some conditions, and what they are like. The cells are the server's, as the commands print them.

import { heading, terms, when } from "./answer.js";
import { call } from "./api.js";
import { control, mark, offer, options, reveal, typed } from "./controls.js";
import { button, byId, fill, html, notice } from "./dom.js";
import { Filters } from "./filters.js";
import { plain } from "./plain.js";
import { csvOf, save } from "./saving.js";
import { listed, titleOf } from "./words.js";

const VIEWS = [["count", "How many there are"], ["table", "What they are like (Table 1)"]];

export class Cohort {
  constructor(schema) {
    this.filters = new Filters(schema, "cohort-where");
    fill(byId("cohort"),
      html("p", { class: "hint" }, "Count or describe the patients at all sites, such as to plan a study."),
      this.filters.node, control("cohort-view", "select", {}, "", options(VIEWS)), control("cohort-by", "select"));
  }

  get isTableOne() {
    return byId("cohort-view").value === "table";
  }

  /** `state` is the server's word on the members. */
  arrange({ may, groupings }) {
    reveal("cohort-where", may.filters && this.filters.possible);
    offer("cohort-by", [["", "No groups"], ...groupings.map((grouping) => [grouping.name, titleOf(grouping)])]);
    reveal("cohort-by", this.isTableOne && groupings.length);
  }

  read() {
    const where = this.filters.node.hidden ? [] : this.filters.conditions.map((condition) => condition.code);
    return { where, table: this.isTableOne, by: typed("cohort-by") || null };
  }

  /** Of all that can be typed here, only a condition can be wrong. */
  blame(failure) {
    if (this.read().where.some((condition) => failure.message.includes(condition))) mark(this.filters.node, plain(failure.message));
  }

  clear() {
    this.filters.clear();
    byId("cohort-by").value = "";
  }

  /** What to show. `members` are the sites or hubs that are asked. */
  async ask(body, members) {
    const reply = await call("/page/cohort", body);
    const conditions = body.where.length ? this.filters.conditions.map((condition) => condition.words) : [];
    const title = body.table ? "What these patients are like" : reply.heading;
    const asked = new Date();
    if (!body.table) conditions.forEach((words, step) => reword(reply, step, words));
    return [
      heading(title),
      html("h2", { class: "printed" }, title),
      reply.warnings.map((warning) => notice("warning", "Warning.", plain(warning))),
      table(reply.cells, title),
      reply.csv && html("div", { class: "buttons" }, button("Download as CSV", () => save(csvOf([reply.csv]), ["Table 1", asked], "csv"))),
      terms([
        ["Only those with", conditions.join(" · ")],
        ["Asked on", when(asked)],
        ["Asked of", listed(members.map((member) => member.name))],
        ["Bear in mind", reply.notes.join(" ")],
      ]),
    ];
  }
}

/** Puts a condition of a count in the form's words, in its row and in the warnings. */
function reword(reply, step, words) {
  const row = reply.cells[2 + step]; // under the headings, and all patients
  reply.warnings = reply.warnings.map((warning) => warning.replaceAll(`“${row[0]}”`, () => `“${words}”`));
  row[0] = words;
}

/** A name that starts with a space belongs to the row above. */
function table([headings, ...rows], label) {
  const row = ([name, ...cells]) =>
    html("tr", { class: name.startsWith(" ") && "part" }, html("th", { scope: "row" }, name), cells.map((cell) => html("td", {}, cell)));
  return html("div", { class: "scrolling", role: "region", "aria-label": label, tabindex: 0 },
    html("table", {},
      html("thead", {}, html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)))),
      html("tbody", {}, rows.map(row))));
}
