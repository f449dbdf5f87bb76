// The chosen table: how to read it, and which column identifies its patients.

import { reasonOf } from "./advice.js";
import { call } from "./api.js";
import { ChosenFile } from "./chosen.js";
import { control, mark, offer, options, reveal, typed } from "./controls.js";
import { byId, fill, html } from "./dom.js";
import { optionsIn, plain } from "./plain.js";
import { count, listed } from "./words.js";

const READING = ["sheet", "decimal", "delimiter", "encoding", "header", "row_names"];
const DETECT = ["", "Detect"];

export class Upload {
  /** The column that the user chose to identify a patient, which is "" for none. Null until one is chosen. */
  #idColumn = null;

  constructor(schema) {
    this.names = schema.features.map((feature) => feature.name);
    const examine = async (content) => ({ ...(await call("/page/outline", { table: content, ...this.#reading() })), content });
    this.chosen = new ChosenFile("table", examine, () => this.#show());
    const look = () => this.chosen.look();
    const choose = ({ target }) => {
      if (target.files[0]?.name !== this.file?.name) this.#resetChoices();
      this.chosen.take();
    };
    fill(byId("upload"),
      control("table", "input", { type: "file", change: choose },
        `CSV, Excel or Parquet, with the columns ${listed(this.names)}. An empty cell is unknown.`),
      control("sheet", "select", { change: look }),
      html("p", { id: "outline", role: "status" }),
      control("id_column", "select", { change: ({ target }) => (this.#idColumn = target.value) },
        "It is copied to the results, and never sent. Each row's number in the file is too."),
      html("details", { id: "reading", change: look }, html("summary", {}, "How to read the file"),
        control("decimal", "select", {}, "", options([DETECT, [".", "Point, as in 1.5"], [",", "Comma, as in 1,5"]])),
        control("delimiter", "select", {}, "", options([DETECT, [",", "Comma"], [";", "Semicolon"], ["tab", "Tab"], ["|", "Bar"]])),
        control("encoding", "input", { placeholder: "Detect" }),
        control("header", "input", {}, "For a file that has none: the names in order, with commas between them."),
        control("row_names", "select", {}, "", options([DETECT, ["true", "True"], ["false", "False"]]))));
    this.clear();
  }

  get file() {
    return this.chosen.file;
  }

  /** The server's outline of the file, with its `content`. */
  get outline() {
    return this.chosen.found;
  }

  /** `unused` names the features that the question leaves out. Those that have no column are left out too. */
  async read(unused) {
    await this.chosen.check();
    if (!this.file) mark(byId("table"), "Choose a file");
    if (this.chosen.failure) this.blame(this.chosen.failure);
    const used = this.names.filter((name) => !unused.includes(name) && !this.outline?.absent.includes(name));
    const features = used.length < this.names.length ? used : null;
    return { ...this.#reading(), sheet: this.outline?.sheet, features, id_column: byId("id_column").value };
  }

  /** Beside the control that would put it right, if there is one. */
  blame(failure) {
    const id = optionsIn(failure).find((name) => [...READING, "id_column"].includes(name));
    if (failure.sheets) this.#offerSheets(failure.sheets, byId("sheet").value);
    if (id) reveal(id, true);
    mark(byId(id ?? "table"), reasonOf(failure));
    if (failure.faults) fill(byId(`${id ?? "table"}-mistake`), failure.faults.map((fault) => [plain(fault), html("br")]));
  }

  clear() {
    this.#resetChoices();
    this.chosen.clear();
  }

  #resetChoices() {
    for (const id of READING) byId(id).value = "";
    this.#idColumn = null;
    reveal("sheet", false);
  }

  #reading() {
    const given = Object.fromEntries(READING.filter(typed).map((id) => [id, byId(id).value]));
    if (given.header) given.header = given.header.split(",").map((name) => name.trim());
    if (given.row_names) given.row_names = given.row_names === "true";
    return given;
  }

  #offerSheets(titles, chosen) {
    const choices = titles.map((title) => [title, title]);
    offer("sheet", titles.includes(chosen) ? choices : [["", "Choose one"], ...choices]);
    byId("sheet").value = titles.includes(chosen) ? chosen : "";
    reveal("sheet", titles.length > 1);
  }

  #show() {
    const { file, found: outline, failure } = this.chosen;
    for (const id of ["table", "id_column", ...READING]) mark(byId(id), "");
    reveal("id_column", outline);
    fill(byId("outline"), file && !failure && "Reading the table…");
    if (failure) this.blame(failure);
    if (!outline) return;
    const { rows, columns, sheet, sheets, absent_in_words: absent, id_column: likely } = outline;
    this.#offerSheets(sheets, sheet);
    fill(byId("outline"), sheets.length > 1 ? ["The sheet “", html("bdi", {}, sheet), "”"] : "It", ` has ${count(rows, "row")}. `,
      absent.length > 0 && html("strong", {}, `There is no column for ${listed(absent)}, so ${absent.length > 1 ? "those are" : "that is"} unknown in every row.`));
    offer("id_column", [["", "None"], ...columns.map((name) => [name, name])]);
    byId("id_column").value = ["", ...columns].includes(this.#idColumn) ? this.#idColumn : likely ?? "";
  }
}
