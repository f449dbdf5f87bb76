// Groups of similar patients, side by side. A difference is read out only if the groups are comparable.

import { options } from "./controls.js";
import { fill, html, notice } from "./dom.js";
import * as plots from "./plots.js";
import { aside, axisOf, curveOf, eventOf, group, hasAnswer, headline, possible, strong, timeIn } from "./reading.js";
import { rounded, titleOf, withUnit } from "./words.js";

const points = (share) => rounded(Math.round(1000 * share) / 10);
const SHARE = { figure: points, unit: "percentage points" };

export function comparison(result, asked) {
  const groups = Object.entries(result.groups).filter(([, each]) => hasAnswer(each));
  const shown = result.differences.filter((each) => !asked.outcome.competing || each.figure === "incidence");
  const view = { category, number: quantity, survival }[asked.outcome.kind](groups, asked.outcome, shown);
  const [lines, plot] = [html("div", { class: "stack" }), html("div")];
  const choice = html("select", { id: "subject", change: () => show() }, options(view.choices.map(([, text], i) => [i, text])));

  function show() {
    const [subject] = view.choices[choice.value] ?? [];
    const differences = shown.filter((each) => (each.class ?? each.time) === subject);
    fill(lines, result.comparable && differences.length
      ? differences.map((each) => difference(each, view.what(subject), view.measure))
      : headline(result.comparable ? "There is no difference to give." : "These groups cannot be compared for this patient."));
    fill(plot, view.plot(subject));
  }

  choice.value = view.first ?? 0;
  show();
  return [
    lines,
    notice("warning", "This may not be a cause.", result.caveat),
    view.choices.length > 1 && html("div", { class: "choice" }, html("label", { for: "subject" }, view.label), choice),
    plot,
    aside(`By ${titleOf(asked.by)}. `, groups.map(([name, each]) => [html("bdi", {}, name), `: ${group(each, asked.k)}. `])),
  ];
}

function difference({ group: name, against, estimate, low, high }, what, { figure, unit }) {
  const signed = (value) => (value > 0 ? "+" : "") + figure(value);
  const size = estimate ? `${withUnit(figure(Math.abs(estimate)), { unit })} ${estimate > 0 ? "higher" : "lower"}` : "no higher";
  return [
    headline("With ", html("bdi", {}, name), `, ${what} was `, strong(size), " than with ", html("bdi", {}, against), "."),
    aside(low == null
      ? "It comes without an interval, so it may be chance."
      : `The difference's 95% interval is ${signed(low)} to ${signed(high)}${low <= 0 && high >= 0 ? ", so it may be chance" : ""}.`),
  ];
}

// Each kind of outcome gives the subjects to choose from, words for one, and its plot.

function category(groups) {
  const classes = [...new Set(groups.flatMap(([, each]) => Object.keys(each.intervals ?? {})))];
  const row = (subject) => ([name, { votes, shares, intervals, adjusted }]) => {
    const forSubject = (byClass, otherwise) => (Object.hasOwn(byClass, subject) ? byClass[subject] : otherwise);
    return { name, votes: adjusted ? null : forSubject(votes, 0), share: forSubject(shares, 0), interval: forSubject(intervals, null) };
  };
  return {
    label: "Share with the outcome",
    choices: classes.map((name) => [name, name]),
    what: (subject) => `the share with the outcome “${subject}”`,
    measure: SHARE,
    plot: (subject) => plots.votes(groups.map(row(subject)), Boolean(groups[0][1].synopsis), false),
  };
}

function quantity(groups, outcome) {
  const rows = groups.map(([name, each]) => ({ name, mean: each.prediction, interval: possible(each, outcome) }));
  return {
    choices: [],
    what: () => "the mean",
    measure: { figure: rounded, unit: outcome.unit },
    plot: () => plots.means(rows, axisOf(titleOf(outcome), outcome)),
  };
}

function survival(groups, outcome, differences) {
  const curves = groups.map(([name, each]) => ({ ...curveOf(each, outcome), name }));
  const times = [...new Set(differences.map((each) => each.time))];
  const followed = (time) => curves.every((curve) => curve.at(time).at_risk >= curve.at(times[0]).at_risk / 2);
  return {
    label: "Read the curves at",
    choices: times.map((time) => [time, timeIn(outcome, time)]),
    first: Math.max(times.findLastIndex(followed), 0),
    what: (time) => (outcome.competing
      ? `the share who had the event ${eventOf(outcome)} by ${timeIn(outcome, time)}`
      : `the share free of the event ${eventOf(outcome)} at ${timeIn(outcome, time)}`),
    measure: SHARE,
    plot: (time) => plots.curves(curves, axisOf("Time", outcome), time),
  };
}
