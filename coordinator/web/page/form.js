// The form: one patient or a table, and the question about them. Or else a cohort.

import { Cohort } from "./cohort.js";
import { isOffered, mark } from "./controls.js";
import { byId, fill } from "./dom.js";
import { Patient } from "./patient.js";
import { optionsIn, plain } from "./plain.js";
import { Question } from "./question.js";
import { Upload } from "./upload.js";

const LOOPBACK = ["localhost", "127.0.0.1", "[::1]"];
const BUTTONS = { one: "Find similar patients", table: "Predict for each row", cohort: "Ask the sites" };

export class Form {
  constructor(schema, state) {
    Object.assign(this, { schema, state, node: byId("form") });
    this.patient = new Patient(schema);
    this.upload = new Upload(schema);
    this.cohort = new Cohort(schema);
    this.question = new Question(schema, () => this.arrange());
    this.node.addEventListener("change", () => this.arrange());
    this.node.addEventListener("input", ({ target }) => target.ariaInvalid === "true" && mark(target, ""));
    this.node.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && event.target.matches("select")) {
        event.preventDefault();
        this.node.requestSubmit();
      }
    });
    this.node.hidden = false;
    this.arrange();
  }

  get mode() {
    return this.node.elements.mode.value;
  }

  get isTable() {
    return this.mode === "table";
  }

  get isCohort() {
    return this.mode === "cohort";
  }

  /** Each list of conditions. */
  get filters() {
    return [this.question.filters, this.cohort.filters];
  }

  get firstMistake() {
    return [...this.node.querySelectorAll('[aria-invalid="true"]')].find((node) => isOffered(node.id));
  }

  arrange(state = this.state) {
    this.state = state;
    byId("cohort-mode").hidden = !state.may.statistics;
    if (this.isCohort && !state.may.statistics) this.node.elements.mode.value = "one";
    byId("patient").hidden = this.mode !== "one";
    byId("cohort").hidden = !this.isCohort;
    byId("question").hidden = this.isCohort;
    byId("more").hidden = this.isCohort || this.schema.asker === "synopsis";
    byId("upload").hidden = !this.isTable;
    this.question.arrange(state, this.isTable);
    this.patient.arrange(this.question.unused);
    this.cohort.arrange(state);
    byId("submit").textContent = BUTTONS[this.mode];
    fill(byId("price"), this.#price);
  }

  get #price() {
    if (this.schema.asker === "synopsis") {
      return `Answers come from a synopsis. Nothing leaves ${LOOPBACK.includes(location.hostname) ? "this machine" : "this page's server"}.`;
    }
    if (this.isCohort) return "Every site logs the question, and withholds what rests on too few patients.";
    const whose = this.isTable ? "each patient's" : "the patient's";
    const seen = this.schema.asker === "analyst"
      ? `The hub and every site see ${whose} values, and log the question.`
      : `Every site sees ${whose} values, and logs the question.`;
    return this.question.isPrivate ? `${seen} It spends, for life, one of the few votes of every record nearby.` : seen;
  }

  /** The request's body without the table, or null after marking what is missing or malformed. It may throw a Failure. */
  async read() {
    if (this.isCohort) {
      this.#unmark();
      return this.cohort.read();
    }
    await this.question.scalesFile.check();
    this.#unmark();
    const patients = await (this.isTable ? this.upload.read(this.question.unused) : this.patient.read());
    const body = { ...patients, ...this.question.read() };
    return this.firstMistake ? null : body;
  }

  /** Puts what the server said of bad input beside the control that it is about. */
  blame(failure) {
    if (this.isTable && failure.faults) return this.upload.blame(failure);
    if (this.isCohort) return this.cohort.blame(failure);
    this.patient.blame(failure.features);
    for (const id of optionsIn(failure).filter(isOffered)) mark(byId(id), plain(failure.message));
    if (this.isTable && !this.firstMistake && /^(The table|There are)/.test(failure.message)) this.upload.blame(failure);
  }

  /** The outcome, k and the kind of answer stay, for the next patient. */
  clear() {
    for (const part of [this.patient, this.upload, this.question, this.cohort]) part.clear();
    this.#unmark();
    this.arrange();
    ({ one: this.patient.fields[0].control, table: byId("table"), cohort: byId("cohort-view") })[this.mode].focus();
  }

  #unmark() {
    for (const node of this.node.querySelectorAll('[aria-invalid="true"]')) mark(node, "");
  }
}
