// Predictions for a table: what they will spend, progress, and then downloads. Finished rows are never thrown away.

import { askWith, failed, remedies } from "./advice.js";
import { Failure, jsonLines, send, unreachable } from "./api.js";
import { button, byId, fill, html, notice } from "./dom.js";
import { plain } from "./plain.js";
import { count, number, titleOf } from "./words.js";

/** The runs that have rows, by file and question. */
const runs = new Map();

export const unsaved = () => [...runs.values()].some((run) => !run.saved);

/** Lists the runs that the answer does not show. */
export function showEarlier() {
  const earlier = [...runs.values()].filter((run) => !run.shown?.isConnected);
  byId("earlier").hidden = !earlier.length;
  fill(byId("earlier"), html("h2", {}, "Earlier tables"),
    earlier.map((run) => [html("p", {}, run.headline, ` ${titleOf(run.asked.outcome)}${run.asked.k ? `, k = ${run.asked.k}` : ""}.`), run.downloads()]));
}

export class Run {
  rows = null;
  done = 0;
  pieces = [];
  warnings = new Map();

  constructor(body, form) {
    const { file, outline } = form.upload;
    Object.assign(this, { form, name: file.name, asked: form.question.describe(), absent: outline.absent.filter((name) => !form.question.unused.includes(name)) });
    this.body = { ...body, table: outline.content };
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
    return [`Predictions for ${this.failure ? `the first ${number(this.done)} of ${rows}` : rows} of `, html("bdi", {}, this.name), "."];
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
    const csv = () => this.#save(new Blob(this.pieces, { type: "text/csv" }), "csv");
    return html("div", { class: "buttons" }, button("Download for Excel", workbook, "primary"), button("Download as CSV", csv), said);
  }

  #take({ rows, kept, notes, done, csv, warnings }) {
    if (this.rows == null) Object.assign(this, { rows, kept, notes });
    this.done += done;
    this.pieces.push(csv);
    for (const [warning, affected] of warnings) this.warnings.set(warning, (this.warnings.get(warning) ?? 0) + affected);
  }

  #save(blob, suffix) {
    const href = URL.createObjectURL(blob);
    html("a", { href, download: `${this.name.replace(/\.[^.]*$/, "")}-predictions${this.failure ? "-unfinished" : ""}.${suffix}` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    this.saved = true;
  }

  #cautions() {
    const { failure, form, body, absent } = this;
    const local = form.schema.asker === "synopsis";
    return [
      failure && [
        failed(failure, "Not finished."),
        !local && html("p", {}, "Ask again with the same table and choices, today or another day. The finished rows are not paid for twice."),
        html("div", { class: "buttons" }, remedies(failure, form)),
      ],
      (body.private || local) && notice("warning", "These counts are noisy.", "Trust a row only where the column conclusive is true."),
      absent.length > 0 && notice("warning", "Missing columns.", `These were unknown in every row: ${absent.join(", ")}.`),
      [...this.warnings].map(([warning, affected]) => notice("warning", `For ${count(affected, "row")}:`, plain(warning))),
      this.notes.map((note) => notice("warning", "While reading:", `${note}.`)),
    ];
  }

  #notes() {
    const { body, form, kept, asked } = this;
    const id = body.id_column && [html("bdi", {}, body.id_column), ", or on "];
    const exact = form.schema.asker === "analyst"
      ? "you got only the hub's summary"
      : `you got the outcomes and distances of up to ${count(body.k, "patient")}${asked.by ? " in each group" : ""}, and a few other distances`;
    const disclosed = form.schema.asker === "synopsis"
      ? "Nothing. The answers come from a synopsis, whose patients are alike in predicted outcome, and not in every feature."
      : `The sites saw each row's features, and no other column. For each row ${body.private ? "you got noisy counts" : exact}.`;
    return html("dl", {}, [
      ["Join on", [id, "source_row, the row's number in your file."]],
      ["Only those with", asked.conditions.join(" · ")],
      ["Scales", asked.scales],
      ["Not paid again", kept > 0 && `${count(kept, "row")} had been answered before.`],
      ["Disclosed", disclosed],
    ].map(([term, words]) => words && [html("dt", {}, term), html("dd", {}, words)]));
  }
}

function caution({ shortfall, votes }, agree) {
  return [
    shortfall && notice("warning", shortfall.certain ? "This will not fit." : "This may not fit.", shortfall.warning,
      " Otherwise it stops there, and the rest can be asked after 00:00 UTC."),
    votes && notice("warning", "Votes are spent for life.",
      `This asks ${count(votes.questions, "private question")}. Each takes a vote from every record near its patient. `, votes.warning),
    html("p", {}, "Nothing has been asked yet."),
    html("div", { class: "buttons" },
      button(shortfall ? "Predict for as many rows as fit" : "Spend the votes", agree, "primary"),
      shortfall?.smaller_k && askWith(`Predict for all with k = ${shortfall.smaller_k}`, "k", shortfall.smaller_k)),
  ];
}
