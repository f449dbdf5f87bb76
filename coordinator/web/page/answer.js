// Lays out an answer. Its sentences and figures are the server's, which the command prints too.

import { options } from "./controls.js";
import { button, fill, html, notice } from "./dom.js";
import { plain } from "./plain.js";
import { plotOf } from "./reading.js";

const WHEN = new Intl.DateTimeFormat("en-GB", { dateStyle: "long", timeStyle: "long" });

/** `reply` is that of /page/answer. `asked` has what `Question.describe` gives, and the `patient` in words. */
export function answer({ result, account, time, repeated }, asked) {
  const { patient, conditions, scales } = asked;
  return [
    heading("Patients like this one"),
    html("p", { class: "blank printed" }, "Patient's name or number"),
    account.cautions.map(({ title, text }) => notice("warning", title, plain(text))),
    passages(result, account, asked.outcome),
    paragraphs(account.remarks),
    terms([
      ["Asked about", [patient.unknown && html("strong", {}, patient.unknown), patient.given]],
      ["Only those with", conditions.join(" · ")],
      ["Scales", scales],
    ], "question-asked"),
    terms([
      ["Asked on", [when(time), repeated && ". You had asked this before, so no more votes were spent."]],
      ["From", account.source],
      ["Disclosed", account.disclosed],
      ["Bear in mind", account.limits],
    ]),
  ];
}

export const when = (time) => WHEN.format(new Date(time));

export const heading = (title) =>
  html("div", { class: "spread title" }, html("h2", {}, title), button("Print or save as PDF", () => print(), "quiet"));

/** `entries` are [term, words]. One without words is left out. */
export const terms = (entries, kind) =>
  html("dl", { class: kind }, entries.map(([term, words]) => words && [html("dt", {}, term), html("dd", {}, words)]));

const paragraphs = (remarks) => remarks.map((remark) => html("p", { class: "remark" }, remark));

/** One passage is on show. If there are more, for other times or classes, a list chooses among them. */
function passages(result, account, outcome) {
  const [findings, plot] = [html("div", { class: "findings" }), html("div", { class: "plot" })];
  const remarks = html("div", { class: "remarks" });
  const labels = account.passages.map(({ label }, place) => [place, label]);
  const choice = html("select", { id: "subject", change: () => show() }, options(labels));

  function show() {
    const passage = account.passages[choice.value];
    fill(findings, passage.findings.map(({ headline, figures, detail }) => [
      html("p", { class: "headline" }, stressed(headline, figures)),
      detail && html("p", { class: "sure" }, detail),
    ]));
    fill(plot, passage.marks.length > 0 && plotOf(result, passage, outcome));
    fill(remarks, paragraphs(passage.remarks));
  }

  choice.value = account.lead;
  show();
  return [
    findings,
    result.comparable && notice("warning", "This may not be a cause.", result.caveat),
    labels.length > 1 && html("div", { class: "choice" }, html("label", { for: "subject" }, account.choice), choice),
    plot,
    remarks,
  ];
}

/** Each figure follows the word "within", "is" or "and", which tells it from a name that reads the same. */
function stressed(sentence, [figure, ...later]) {
  const places = ["within", "is", "and"].map((word) => sentence.indexOf(` ${word} ${figure}`));
  const before = places.find((place) => place >= 0);
  if (figure == null || before == null) return sentence;
  const start = sentence.indexOf(figure, before);
  return [sentence.slice(0, start), html("strong", {}, figure), stressed(sentence.slice(start + figure.length), later)];
}
