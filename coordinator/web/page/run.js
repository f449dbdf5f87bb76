// Predictions for a table: what they will spend, progress, and then downloads. Finished rows are never thrown away.

import { askWith, failed, remedies } from "./advice.js";
import { Failure, jsonLines, send, unreachable } from "./api.js";
import { button, byId, fill, html, notice } from "./dom.js";
import { plain } from "./plain.js";
import { csvOf, save, stamp } from "./saving.js";
import { count, number, titleOf } from "./words.js";

/** The runs that have rows, by file and question. */
const runs = new Map();

export const unsaved = () => [...runs.values()].some((run) => !run.saved);

/** Lists the runs that the answer does not show. */
export function showEarlier() {
  const earlier = [...runs.values()].filter((run) => !run.shown?.isConnected);
  byId("earlier").hidden = !earlier.length;
  fill(byId("earlier"), html("h2", {}, "Earlier tables"),
    earlier.map((run) => [html("p", {}, run.headline, " ", run.title), run.downloads()]));
}

export class Run {
  rows = null;
  done = 0;
  pieces = [];
  warnings = new Map();
  started = new Date();

  constructor(body, form) {
    const { file, outline } = form.upload;
    Object.assign(this, { form, name: file.name, asked: form.question.describe(), absent: outline.absent.filter((name) => !form.question.unused.includes(name)) });
    this.sheet = outline.sheets.length > 1 && outline.sheet;
    this.body = { ...body, table: outline.content, name: file.name };
    this.key = JSON.stringify([file.name, file.lastModified, { ...body, agreed: null, min_sites: null, timeout: null }]);
  }

  /** Gives `show` the progress, and returns what to show at the end. `agree` runs it again with the user's consent. */
  async start(show, agree) {
    const stop = new AbortController();
    const bar = html("progress", { "aria-label": "Rows finished" });
    const state = html("p", { class: "headline" }, "Reading the table…");
    const title = html("h2", {}, titleOf(this.asked.outcome));
    show(title, state, bar, button("Stop", () => stop.abort()));
    try {
      for await (const step of jsonLines(await send("/page/predict", this.body, stop.signal))) {
        if (step.error) throw new Failure(step.status, step);
        if (step.shortfall || step.votes) return [title, caution(step, agree)];
        this.#take(step);
        Object.assign(bar, { max: this.rows || 1, value: this.done });
        state.textContent = `${number(this.done)} of ${count(this.rows, "row")}…`;
      }
      if (this.done !== this.rows) throw unreachable();
    } catch (error) {
      this.failure = stop.signal.aborted ? new Failure(-1, { error: "You stopped it." }) : error instanceof Failure ? error : unreachable();
      if (!this.done) throw this.failure;
    }
    const before = runs.get(this.key);
    if (this.done > 0 && !(before?.done > this.done)) runs.set(this.key, this);
    return [title, this.#cautions(), html("p", { class: "headline" }, this.headline), this.done > 0 && (this.shown = this.downloads()), this.#notes()];
  }

  get headline() {
    const rows = count(this.rows, "row");
    return [`Predictions for ${this.failure ? `the first ${number(this.done)} of ${rows}` : rows} of `, html("bdi", {}, this.name), this.sheet && [", sheet “", html("bdi", {}, this.sheet), "”"], "."];
  }

  /** What tells this run from others of the same table. */
  get title() {
    const { conditions, scales } = this.asked;
    const only = conditions.length > 0 && `only those with: ${conditions.join(", ")}`;
    return `${[...this.#terms, only, scales && `scales from ${scales}`].filter(Boolean).join(" · ")}. Asked at ${stamp(this.started)}.`;
  }

  get #terms() {
    const { asked: { outcome, by, k }, body } = this;
    return [titleOf(outcome), by && `by ${titleOf(by)}`, k && `k ${k}`, body.private && "private", body.totals && "totals"];
  }

  downloads() {
    const said = html("p", { class: "mistake", role: "status" });
    const workbook = async () => {
      fill(said);
      try {
        this.#save(await (await send(`/page/workbook/${this.done}`, this.body)).blob(), "xlsx");
      } catch (failure) {
        fill(said, failed(failure, "There is no workbook."));
      }
    };
    const csv = () => this.#save(csvOf(this.pieces), "csv");
    return html("div", { class: "buttons" }, button("Download for Excel", workbook, "primary"), button("Download as CSV", csv), said);
  }

  #take({ rows, kept, redone, notes, adjusted, done, csv, warnings }) {
    if (this.rows == null) Object.assign(this, { rows, kept, redone, notes, adjusted });
    this.done += done;
    this.pieces.push(csv);
    for (const [warning, affected] of warnings) this.warnings.set(warning, (this.warnings.get(warning) ?? 0) + affected);
  }

  #save(blob, suffix) {
    save(blob, [this.name.replace(/\.[^.]*$/, ""), this.sheet, ...this.#terms, this.started, this.failure && "unfinished"], suffix);
    this.saved = true;
  }

  #cautions() {
    const { failure, form, body, absent } = this;
    const local = form.schema.asker === "synopsis";
    return [
      failure && [
        failed(failure, "Not finished."),
        !local && html("p", {}, "Ask again with the same choices, today or another day. A finished row is paid for again only if you change its values."),
        html("div", { class: "buttons" }, remedies(failure, form)),
      ],
      (body.private || local) && notice("warning", "These counts are noisy.", "Trust a row only where the column conclusive is true."),
      absent.length > 0 && notice("warning", "Missing columns.", `These were unknown in every row: ${absent.join(", ")}.`),
      [...this.warnings].map(([warning, affected]) => notice("warning", `For ${count(affected, "row")}:`, plain(warning))),
      this.notes.map((note) => notice("warning", "While reading:", `${plain(note)}.`)),
    ];
  }

  #notes() {
    const { body, form, kept, redone } = this;
    const id = body.id_column && [html("bdi", {}, body.id_column), ", or on "];
    const analyst = form.schema.asker === "analyst";
    const disclosed = form.schema.asker === "synopsis"
      ? "Nothing. The answers come from a synopsis, whose patients are alike in predicted outcome, and not in every feature."
      : `The ${analyst ? "hub and the " : ""}sites saw each row's features, and no other column. For each row you got ${this.#received(analyst)}.`;
    return html("dl", {}, [
      ["Asked", this.title],
      ["Columns", ["The workbook's second sheet explains each one.", this.warnings.size > 0 && " Each row's own warnings are in the column warnings."]],
      ["Join on", [id, "source_row, the row's number in your file."]],
      ["Not paid again", kept > 0 && `${count(kept, "row")} had been answered before.`],
      ["Asked again", redone > 0 && `${count(redone, "row")} had been answered without some sites.`],
      ["Disclosed", disclosed],
    ].map(([term, words]) => words && [html("dt", {}, term), html("dd", {}, words)]));
  }

  #received(analyst) {
    const { body, form, asked } = this;
    if (body.private) return "noisy counts";
    if (analyst) return "only the hub's summary";
    if (body.totals || form.state.may.totals_only) return "only totals";
    const patients = asked.by ? "each group's similar patients" : `up to ${count(body.k, "patient")}`;
    return `the ${this.adjusted ? "outcomes, scores" : "outcomes"} and distances of ${patients}, and a few other distances`;
  }
}

function caution({ shortfall, votes, kept }, agree) {
  const noneFit = shortfall?.most === 0;
  const rest = noneFit ? " Allowances start afresh at 00:00 UTC." : " Otherwise it stops there, and the rest can be asked after 00:00 UTC.";
  return [
    shortfall && notice("warning", shortfall.certain ? "This will not fit." : "This may not fit.", shortfall.warning, rest),
    votes && notice("warning", "Votes are spent for life.",
      `This asks ${count(votes.questions, "private question")}. Each takes a vote from every record near its patient. `, votes.warning),
    html("p", {}, "Nothing has been asked yet. ", kept > 0 && `${count(kept, "row")} had been answered before, and will not be paid for again.`),
    html("div", { class: "buttons" },
      noneFit
        ? kept > 0 && button("Get the rows that were answered", agree, "primary")
        : button(shortfall ? "Predict for as many rows as fit" : "Spend the votes", agree, "primary"),
      shortfall?.smaller_k && askWith(`Predict for all with k = ${shortfall.smaller_k}`, "k", shortfall.smaller_k)),
  ];
}
