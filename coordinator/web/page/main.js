// Joins the form, the answer and the members' state.

import { failed, remedies } from "./advice.js";
import { answer } from "./answer.js";
import { Failure, call } from "./api.js";
import { button, byId, fill, html, notice } from "./dom.js";
import { Form } from "./form.js";
import { keep, restore } from "./kept.js";
import { showMembers, showUnknown } from "./members.js";
import { Run, showEarlier, unsaved } from "./run.js";

const WELCOMES = {
  one: "Describe a patient to see how the most similar patients at all sites fared. Their records stay where they are.",
  table: "Choose a table. Each row gets its own prediction, in a file to download.",
  cohort: "Add conditions to see how many patients meet them, or what those patients are like.",
};

const place = byId("answer");
let schema, form;
let busy = false;

/** Whatever is shown replaces what was, for a screen reader too. */
function show(...content) {
  fill(place, content);
  fill(byId("spoken"));
  showEarlier();
}

function present(...content) {
  show(content);
  const said = place.querySelectorAll(".notice, .headline, .sure, .welcome");
  byId("spoken").textContent = [...said].map((each) => each.textContent).join(" ");
  place.focus({ preventScroll: true });
  place.scrollIntoView({ block: "start" });
}

const resting = (picture, words) => html("div", { class: "welcome" }, picture, html("p", {}, words));

function welcome() {
  show(resting(html("img", { src: "/page/icon.svg", alt: "", width: 48 }), WELCOMES[form.mode]));
}

/** The form has changed, so the answer on show is no longer to it. */
function startAfresh() {
  keep(form);
  welcome();
}

async function refresh() {
  if (schema.asker === "synopsis") return;
  try {
    const state = await call("/page/state");
    showMembers(state, schema);
    if (state.members.some((member) => member.access)) form.arrange(state);
  } catch (failure) {
    showUnknown(failed(failure).textContent);
  }
}

function showMistakes() {
  show(notice("failure", "Check the marked fields.", "What you typed has been kept."));
  form.firstMistake.focus({ preventScroll: true });
  form.firstMistake.closest(".field").scrollIntoView({ block: "center" });
}

function showFailure(failure) {
  if (failure.isOfInput) form.blame(failure);
  if (form.firstMistake) return showMistakes();
  present(failed(failure), html("div", { class: "buttons" }, remedies(failure, form)));
}

async function askAboutOne(body) {
  const asked = { ...form.question.describe(), patient: form.patient.describe() };
  const reply = await call("/page/answer", body);
  keep(form, body.private && { reply, asked });
  return answer(reply, asked);
}

/** What to show, or null if the form has mistakes. */
async function readAndAsk(once) {
  const read = await form.read();
  if (!read) return null;
  const body = { ...read, ...once };
  if (form.isTable) return new Run(body, form).start(present, () => ask({ ...once, agreed: true }));
  present(resting(html("progress", { "aria-label": "Asking" }), schema.asker === "synopsis" ? "Working it out…" : "Asking the sites…"));
  return form.isCohort ? form.cohort.ask(body, form.state.members) : askAboutOne(body);
}

/** `once` holds what the user has agreed to for this question alone. */
async function ask(once = {}) {
  if (busy) return; // every query is charged
  keep(form); // a button may have changed it
  busy = form.node.inert = true; // so that an answer is always to the question on show
  const outcome = await readAndAsk(once).catch((error) => (error instanceof Failure ? error : new Failure(-1, { error: String(error) })));
  busy = form.node.inert = false;
  if (!outcome) return showMistakes();
  if (outcome instanceof Failure) showFailure(outcome);
  else present(outcome, button("Back to the form", () => form.node.querySelector(":checked").focus(), "quiet back"));
  refresh();
}

async function start() {
  show(resting(html("progress", { "aria-label": "Loading" }), "Finding out what you may ask…"));
  const [agreed, state] = await Promise.all([call("/v1/schema"), call("/page/state")]);
  schema = agreed;
  form = new Form(schema, state);
  showMembers(state, schema);
  const paidFor = restore(form);
  if (paidFor) show(answer(paidFor.reply, paidFor.asked));
  else welcome();
  form.node.addEventListener("submit", (event) => {
    event.preventDefault();
    ask();
  });
  form.node.addEventListener("askonce", ({ detail }) => ask(detail));
  form.node.addEventListener("input", startAfresh);
  byId("clear").addEventListener("click", () => {
    form.clear();
    startAfresh();
  });
  byId("refresh").addEventListener("click", refresh);
  addEventListener("beforeunload", (event) => (busy || unsaved()) && event.preventDefault());
}

start().catch((failure) => show(failed(failure)));
