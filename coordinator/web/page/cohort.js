// How many patients meet some conditions, and what they are like. The cells are the server's, as the commands print them.

import { heading, terms, when } from "./answer.js";
import { call } from "./api.js";
import { control, mark, offer, options, reveal, typed } from "./controls.js";
import { byId, fill, html, notice } from "./dom.js";
import { Filters } from "./filters.js";
import { plain } from "./plain.js";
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
    if (!body.table) conditions.forEach((words, step) => (reply.cells[2 + step][0] = words)); // under the headings, and all patients
    return [
      heading(title),
      html("h2", { class: "printed" }, title),
      reply.warnings.map((warning) => notice("warning", "Warning.", plain(warning))),
      table(reply.cells, title),
      terms([
        ["Only those with", conditions.join(" · ")],
        ["Asked on", when(Date.now())],
        ["Asked of", listed(members.map((member) => member.name))],
        ["Bear in mind", reply.notes.join(" ")],
      ]),
    ];
  }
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
