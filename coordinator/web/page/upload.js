// The chosen table: how to read it, and which column identifies its patients.

import { call, encoded } from "./api.js";
import { control, mark, offer, options, reveal, typed } from "./controls.js";
import { byId, fill, html } from "./dom.js";
import { optionsIn, plain } from "./plain.js";
import { count, listed } from "./words.js";

const READING = ["sheet", "decimal", "delimiter", "encoding", "header", "row_names"];
const DETECT = ["", "Detect"];

export class Upload {
  /** The server's outline of the file, or why it has none. */
  outline = null;
  failure = null;
  #looks = 0;

  constructor(schema) {
    this.names = schema.features.map((feature) => feature.name);
    const look = () => (this.ready = this.#look());
    const choose = () => {
      this.#resetReading();
      look();
    };
    fill(byId("upload"),
      control("table", "input", { type: "file", change: choose },
        `CSV, Excel or Parquet, with the columns ${listed(this.names)}. An empty cell is unknown.`),
      html("p", { id: "outline", role: "status" }),
      control("id_column", "select", {}, "It is copied to the results, and never sent. Each row's number in the file is too."),
      html("details", { id: "reading", change: look }, html("summary", {}, "How to read the file"),
        control("sheet", "select"),
        control("decimal", "select", {}, "", options([DETECT, [".", "Point, as in 1.5"], [",", "Comma, as in 1,5"]])),
        control("delimiter", "select", {}, "", options([DETECT, [",", "Comma"], [";", "Semicolon"], ["tab", "Tab"], ["|", "Bar"]])),
        control("encoding", "input", { placeholder: "Detect" }),
        control("header", "input", {}, "For a file that has none: the names in order, with commas between them."),
        control("row_names", "select", {}, "", options([DETECT, ["true", "True"], ["false", "False"]]))));
    this.clear();
  }

  get file() {
    return byId("table").files[0];
  }

  /** `unused` names the features that the question leaves out. Those that have no column are left out too. */
  read(unused) {
    if (!this.file) mark(byId("table"), "Choose a file");
    if (this.failure) this.blame(this.failure);
    const used = this.names.filter((name) => !unused.includes(name) && !this.outline?.absent.includes(name));
    const features = used.length < this.names.length ? used : null;
    return { ...this.#reading(), features, id_column: byId("id_column").value };
  }

  /** Beside the control that would put it right, if there is one. */
  blame(failure) {
    const id = optionsIn(failure).find((name) => [...READING, "id_column"].includes(name));
    if (failure.sheets) offer("sheet", [DETECT, ...failure.sheets.map((title) => [title, title])]);
    if (id) reveal(id, true);
    mark(byId(id ?? "table"), plain(failure.message));
  }

  clear() {
    byId("table").value = "";
    this.#resetReading();
    this.ready = this.#look();
  }

  #resetReading() {
    for (const id of [...READING, "id_column"]) byId(id).value = "";
    reveal("sheet", false);
  }

  #reading() {
    const given = Object.fromEntries(READING.filter(typed).map((id) => [id, byId(id).value]));
    if (given.header) given.header = given.header.split(",").map((name) => name.trim());
    if (given.row_names) given.row_names = given.row_names === "true";
    return given;
  }

  async #look() {
    const look = ++this.#looks;
    this.outline = this.failure = null;
    for (const id of ["table", "id_column", ...READING]) mark(byId(id), "");
    fill(byId("outline"), this.file && "Reading the table…");
    reveal("id_column", false);
    if (!this.file) return;
    try {
      const content = await encoded(this.file);
      const outline = await call("/page/outline", { table: content, ...this.#reading() });
      if (look === this.#looks) this.#show(Object.assign(outline, { content }));
    } catch (failure) {
      if (look !== this.#looks) return;
      fill(byId("outline"));
      this.blame((this.failure = failure));
    }
  }

  #show(outline) {
    const { rows, columns, absent_in_words: absent, id_column: likely } = (this.outline = outline);
    fill(byId("outline"), `It has ${count(rows, "row")}. `,
      absent.length > 0 && html("strong", {}, `There is no column for ${listed(absent)}, so ${absent.length > 1 ? "those are" : "that is"} unknown in every row.`));
    offer("id_column", [["", "None"], ...columns.map((name) => [name, name])]);
    byId("id_column").value ||= likely ?? "";
    reveal("id_column", true);
  }
}
